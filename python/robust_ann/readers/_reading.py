"""How a file was understood, as a value that can be shown."""

from dataclasses import dataclass

from ._errors import DELIMITER_WORDS, spell_places


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a reader made of a file. Prints as one line.

    A column is given by its name, or by its position from 1 if it has none.
    """

    format: str = ""
    """One of `FORMATS`."""
    delimiter: str | None = None
    header: int | None = None
    """The line that names the columns."""
    rows: int = 0
    dim: int | None = None
    """Coordinates or bits in a row; None for sets, and for sparse vectors without a size."""
    content: str = ""
    """What the rows are, in words, such as "vectors" or "hex hashes"."""
    data: tuple[str | int, ...] = ()
    """The columns or the array that hold the rows. Empty if the file has nothing else."""
    id: str | int | None = None
    label: str | int | None = None
    left_out: tuple[str | int, ...] = ()
    """The columns, arrays and files of a folder that were not used."""
    shards: tuple[str, ...] = ()
    """The files of a folder or a list, in the order of their rows."""
    fingerprint_type: str | None = None
    """What an .fps file says made its fingerprints. Those of two types cannot be compared."""

    def __str__(self) -> str:
        form = [self.format]
        if self.delimiter not in (None, ",", "\t"):
            form.append(
                f"split at {DELIMITER_WORDS.get(self.delimiter or '', repr(self.delimiter))}"
            )
        if self.header:
            form.append(f"header on line {self.header}")
        if self.shards:
            form.append(_counted(len(self.shards), "file"))
        content = self.content
        if self.dim is not None:
            content += f" of {_counted(self.dim, 'dimension' if 'vectors' in content else 'bit')}"
        parts = [f"{content} from {spell_places(self.data)}" if self.data else content]
        for role, place in (("ids", self.id), ("labels", self.label)):
            if place is not None:
                parts.append(f"{role} from {spell_places([place])}")
        rest = f"; left out {spell_places(self.left_out)}" if self.left_out else ""
        return f"{_counted(self.rows, 'row')} ({', '.join(form)}): {'; '.join(parts)}{rest}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
