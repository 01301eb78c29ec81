"""Thrift's compact protocol, in which a Parquet file's footer is written.

It needs no schema, so fields that are newer than this code pass through. A struct is a dict from
a field's number to its (type, value), and a list is its (members' type, members).
"""

from typing import IO, Any

Struct = dict[int, tuple[int, Any]]

_TRUE, _FALSE, _BYTE, _I16, I32, _I64, _DOUBLE, _BINARY, LIST, _SET, _MAP, STRUCT = range(1, 13)


def _read_varint(data: IO[bytes]) -> int:
    value = shift = 0
    while (byte := data.read(1)[0]) & 0x80:
        value, shift = value | (byte & 0x7F) << shift, shift + 7
    return value | byte << shift


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)


def read(data: IO[bytes], kind: int = STRUCT) -> Any:
    if kind in (_I16, I32, _I64):
        zigzag = _read_varint(data)
        return zigzag >> 1 ^ -(zigzag & 1)
    if kind in (LIST, _SET):
        size, member = divmod(data.read(1)[0], 16)
        size = _read_varint(data) if size == 15 else size
        return member, [read(data, member) for _ in range(size)]
    if kind != STRUCT:
        sizes = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}
        return data.read(_read_varint(data) if kind == _BINARY else sizes[kind])
    fields, number = {}, 0
    while header := data.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else read(data, _I16)
        # A boolean field is all in its type.
        fields[number] = kind, b"" if kind in (_TRUE, _FALSE) else read(data, kind)
    return fields


def written(value: Any, kind: int = STRUCT) -> bytes:
    if kind in (_I16, I32, _I64):
        return _varint(value << 1 ^ value >> 63)
    if kind in (LIST, _SET):
        member, size = value[0], len(value[1])
        start = bytes([min(size, 15) * 16 + member]) + _varint(size) * (size >= 15)
        return start + b"".join(written(item, member) for item in value[1])
    if kind != STRUCT:
        return bytes(_varint(len(value)) * (kind == _BINARY) + value)
    parts: list[bytes] = []
    last = 0
    for number, (kind, item) in sorted(value.items()):
        step, last = number - last if 0 < number - last < 16 else 0, number
        parts += (
            bytes([step * 16 + kind]),
            b"" if step else written(number, _I16),
            written(item, kind),
        )
    return b"".join(parts) + b"\0"
