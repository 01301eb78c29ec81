"""What `dedupe -o` keeps is what went in: to the byte, or in Parquet to the stored value."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import json
import lzma
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

JOB = "-m hamming -r 0 --force"
quick = settings(
    derandomize=True, deadline=None, max_examples=20, suppress_health_check=list(HealthCheck)
)
PIECES = [*"ab ,;\t\"'\\é世\U0001f600\x85\u2028", "\n", "\r\n"]
NOTES = st.lists(st.lists(st.sampled_from(PIECES), max_size=6).map("".join), min_size=2, max_size=8)
COMPRESSIONS = {"": (bytes, bytes)} | {
    suffix: (module.compress, module.decompress)
    for suffix, module in ((".gz", gzip), (".bz2", bz2), (".xz", lzma))
}


def hash_of(number):
    return f"{0xABCDEF0123456789 + number:016x}"


def one_line(text):
    return "".join(filter(str.isalnum, text))


def table_row(cells, delimiter):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerow(cells)
    return out.getvalue()[:-2]


#: For each format: the lines above the rows, the row for a hash and a note, and flags.
LINES = {
    "csv": (["# made today", "hash,note"], lambda *x: table_row(x, ","), "--quotes --no-label"),
    "tsv": (["hash\tnote"], lambda *x: table_row(x, "\t"), "--quotes --no-label"),
    "jsonl": ([], lambda x, note: json.dumps({"hash": x, "note": note + "\ud83d", "n": 1e3}), ""),
    "txt": ([], lambda x, note: f"{x}  {one_line(note)}.png ", ""),
    "fps": (["#FPS1", "#num_bits=64"], lambda x, note: f"{x}\tm{one_line(note)}", ""),
}


@pytest.mark.parametrize("format", LINES)
@quick
@given(
    notes=NOTES,
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    ends_whole=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    suffix=st.sampled_from(sorted(COMPRESSIONS)),
    repeats=st.sets(st.integers(0, 6)),
)
def test_files_of_lines(run, format, notes, end, ends_whole, encoding, suffix, repeats):
    above, row, flags = LINES[format]
    pack, unpack = COMPRESSIONS[suffix]

    def file(repeats):
        lines = list(above)
        for number, note in enumerate(notes):
            again = number in repeats and number + 1 < len(notes)
            lines += [row(hash_of(number), x) for x in [note, notes[-1]][: 1 + again]]
        return (end.join(lines) + end * ends_whole).encode(encoding)

    for dropped in (set(), repeats):
        Path(f"a.{format}{suffix}").write_bytes(pack(file(dropped)))
        run(f"dedupe a.{format}{suffix} {JOB} {flags} -o b.{format}{suffix}")
        assert unpack(Path(f"b.{format}{suffix}").read_bytes()) == file(())


def test_a_code_page_with_two_spellings_of_a_character(run):
    data = b"hash,name\n" + b"".join(hash_of(n).encode() + b",\x87\x90\n" for n in range(2))
    assert data.decode("cp932").encode("cp932") != data
    Path("a.csv").write_bytes(data)
    run(f"dedupe a.csv {JOB} --encoding cp932 -o b.csv")
    assert Path("b.csv").read_bytes() == data


TIMES = st.datetimes(datetime.datetime(1, 1, 2), datetime.datetime(9999, 12, 31))
CENTS = st.integers(-(10**8), 10**8).map(lambda x: decimal.Decimal(x).scaleb(-2))
LEAVES = [
    (pa.timestamp("us"), TIMES),
    (pa.timestamp("ns", "Asia/Tokyo"), st.integers(0, 2**62)),
    (pa.date32(), st.dates()),
    (pa.decimal128(9, 2), CENTS),
    (pa.uint64(), st.integers(0, 2**64 - 1)),
    (pa.int8(), st.integers(-128, 127)),
    (pa.float32(), st.floats(width=32, allow_nan=False)),
    (pa.large_string(), st.text(max_size=4)),
    (pa.binary(3), st.binary(min_size=3, max_size=3)),
    (pa.duration("ms"), st.integers(0, 10**9)),
    (pa.bool_(), st.booleans()),
    (pa.null(), st.none()),
]


def nested(inner):
    def ways(pair):
        kind, cells = pair[0], st.none() | pair[1]
        return st.sampled_from(
            [
                (pa.list_(kind), st.lists(cells, max_size=3)),
                (pa.struct([("a", kind)]), st.fixed_dictionaries({"a": cells})),
                (pa.map_(pa.string(), kind), st.lists(st.tuples(st.just("k"), cells), max_size=1)),
            ]
        )

    return inner.flatmap(ways)


KINDS = st.recursive(st.sampled_from(LEAVES), nested, max_leaves=3)


def assert_same_parquet(copy, source, kept):
    files = [pq.ParquetFile(path, coerce_int96_timestamp_unit="us") for path in (copy, source)]
    assert str(files[0].schema).splitlines()[1:] == str(files[1].schema).splitlines()[1:]
    assert files[0].metadata.metadata == files[1].metadata.metadata
    ours, theirs = (file.read() for file in files)
    assert ours.schema.equals(theirs.schema, check_metadata=True)
    assert ours.equals(pa.concat_tables(theirs.slice(row, 1) for row in kept))


@settings(quick, max_examples=60)
@given(data=st.data(), kinds=st.lists(KINDS, min_size=1, max_size=4))
def test_parquet(run, data, kinds):
    numbers = data.draw(st.just(range(5)) | st.lists(st.integers(0, 4), min_size=5, max_size=5))
    columns = {"hash": list(map(hash_of, numbers))}
    for at, (kind, cells) in enumerate(kinds):
        values = data.draw(st.lists(st.none() | cells, min_size=5, max_size=5))
        columns[f"c{at}"] = pa.array(values, kind)
    switches = ("use_deprecated_int96_timestamps", "use_compliant_nested_type", "store_schema")
    options = {name: data.draw(st.booleans()) for name in switches}
    options["compression"] = data.draw(st.sampled_from(["none", "snappy", "zstd", "gzip"]))
    table = pa.table(columns, metadata={"org.apache.spark.version": "3.5.0"})
    pq.write_table(table, "a.parquet", row_group_size=2, **options)
    run(f"dedupe a.parquet {JOB} --columns hash -o b.parquet")
    assert_same_parquet("b.parquet", "a.parquet", sorted(map(list(numbers).index, set(numbers))))


def test_the_timestamps_of_spark(run):
    last = datetime.datetime(9999, 12, 31)
    times = {"valid_to": [last] * 3, "history": [[{"until": last}]] * 3}
    table = pa.table({"hash": [hash_of(0), hash_of(0), hash_of(1)], **times})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    run(f"dedupe a.parquet {JOB} -o b.parquet")
    copy = pq.ParquetFile("b.parquet", coerce_int96_timestamp_unit="us")
    assert [column.physical_type for column in copy.schema][1:] == ["INT96", "INT96"]
    assert copy.read().drop(["hash"]).to_pydict() == {x: y[:2] for x, y in times.items()}


def test_a_file_of_polars_and_its_statistics(run):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "hash": [hash_of(n // 2) for n in range(4)],
            "doc": [{"text": "a" * n, "tags": ["b"]} for n in range(4)],
            "kind": pl.Series(list("abab"), dtype=pl.Categorical),
            "size": pl.Series([2**64 - 1, 0, 1, 0], dtype=pl.UInt64),
            "n": [-5, 0, 7, 0],
        }
    )
    frame.write_parquet("a.parquet")
    run(f"dedupe a.parquet {JOB} -o b.parquet")
    assert pl.read_parquet("b.parquet").equals(frame[::2])
    for wanted in (pl.col("size") > 2**63, pl.col("n") < 0, pl.col("hash") == hash_of(0)):
        assert pl.scan_parquet("b.parquet").filter(wanted).collect().equals(frame[:1])


def test_hive_partitions_keep_their_layout(run):
    table = pa.table({"hash": list(map(hash_of, [0, 1, 1, 2, 0])), "lang": ["de", "de", *"eef"]})
    pq.write_to_dataset(table, "a", partition_cols=["lang"], basename_template="part-{i}.parquet")
    run(f"dedupe a {JOB} -o b")
    shards = [[path.relative_to(x) for path in sorted(Path(x).rglob("*"))] for x in "ab"]
    assert shards[0] == shards[1]
    assert pq.read_table("b").to_pydict() == table.take([0, 1, 3]).to_pydict()
