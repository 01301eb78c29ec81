"""`dedupe`: the near-duplicates in an index or in data, or the data without them."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import click
import numpy as np

from ..._deduping.keeping import RULES, Keep
from ..._deduping.texts import job_memory
from ..._metrics import METRICS
from ..._storage.atomic import replacing
from ...index import Index
from ...readers import Batch, ReadError
from ...readers._source import format_by_suffix, name_of
from ...readers._text import normalized
from .. import _images, _options
from .._files import (
    check_data,
    check_folder_of,
    index_or_data,
    is_index_file,
    radius_for,
    running,
)
from .._options import Given
from .._output import counted, printable
from .._program import warn
from .._queries import able_to
from .._reading import notes_of
from .._unique import UniqueCopy
from . import listing, report, verdicts
from .corpus import Data, Saved
from .verdicts import Verdict

#: The reading flags that make rows comparable. The others describe the layout of one file.
_SHARED = ("shingle_size", "shingle_words", "word_breaks", "normalize", "hash_format", "images")


def _keep(context: click.Context, option: click.Parameter, text: str | None) -> Keep | None:
    try:
        return None if text is None else Keep.parsed(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not one of {', '.join(RULES)}.") from None


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option(
    "--keep",
    metavar="RULE",
    callback=_keep,
    help=f"Drop a row only if a better one within the radius is kept: {', '.join(RULES)}.",
)
@click.option(
    "--against", metavar="FILE", help="Drop only the rows that match a row of this data or index."
)
@click.option("--against-columns", metavar="COLUMNS", help="Its columns, if not --columns.")
@click.option("--pairs", is_flag=True, help="List each pair within the radius, not the groups.")
@click.option("--surplus", is_flag=True, help="List the groups without the lowest id of each.")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="List nothing, and copy SOURCE here without the dropped rows. A folder, for several.",
)
@click.option("--report", "page", metavar="FILE.html", help="Write a page to judge the result by.")
@click.option("--force", is_flag=True, help="Overwrite FILE if it exists.")
@_options.output_format
@_options.index_flags()
@_options.reading_flags
@_options.threads
def dedupe(**flags: Any) -> None:
    """List the near-duplicates in an index or in data, or copy the data without them.

    With --keep, each dropped row is listed with a kept row within the radius. Without it, rows
    that are linked, even through others, form a group, and the lowest id of each is kept. Images
    and the metric overlap have --keep longest by default.

    Several sources are one corpus. Data needs --metric and --radius, unless it is --images. SOURCE
    is never changed.
    """
    with ExitStack() as stack:
        _Job(stack=stack, **flags).run()


@dataclass
class _Job:
    sources: Sequence[str]
    keep: Keep | None
    against: str | None
    against_columns: str | None
    pairs: bool
    surplus: bool
    output: str | None
    page: str | None
    force: bool
    output_format: str
    settings: Given
    reading: Given
    threads: int | None
    stack: ExitStack

    def run(self) -> None:
        self._check_flags()
        self._check_sources()
        self._copy = (
            None if self.output is None else UniqueCopy(self.sources, self.output, self.force)
        )
        self._check_page()
        verdict = self._own() if self.against is None else self._against(self.against)
        if verdict is None:
            return
        if self.page is not None:
            self._write_page(self.page, verdict)
        if self._copy and isinstance(corpus := verdict.corpus, Data):
            dropped = np.zeros(len(corpus), bool)
            dropped[verdict.dropped] = True
            self._copy.write(corpus.batch, dropped, corpus.index.metric, self.reading)
        elif self.keep or self.against:
            has_places = len(self.sources) > 1 and "images" not in self.reading
            listing.dropped(verdict, self.output_format, has_places)
        self._sum_up(verdict)

    def _check_flags(self) -> None:
        others = {"surplus": self.surplus, "keep": self.keep, "against": self.against}
        for name, value in {**others, "report": self.page}.items():
            if self.pairs and value:
                raise click.UsageError(f"--{name} is for groups, not for --pairs.")
        if self.output is not None and (
            self.pairs or self.surplus or self.output_format != "table"
        ):
            raise click.UsageError(
                "--output copies the data, so it takes no --pairs, --surplus or --format."
            )
        if self.output is not None and "images" in self.reading:
            raise click.UsageError("--output is not for --images, which are only listed.")
        if self.keep and self.against is not None:
            raise click.UsageError(
                "--against drops only the rows that match its file; run --keep as a second command."
            )
        if self.against_columns is not None and self.against is None:
            raise click.UsageError("--against-columns is for --against.")

    def _check_sources(self) -> None:
        named = [*self.sources, *([] if self.against is None else [self.against])]
        paths = [name if name == "-" else os.path.realpath(name) for name in named]
        for at, path in enumerate(paths):
            for earlier, other in zip(named, paths[:at], strict=False):
                inner, outer = sorted((path, other), key=len, reverse=True)
                # Of tables, a folder's own files are read, and of images its subfolders too.
                is_deep = "images" in self.reading and inner.startswith(outer + os.sep)
                is_shard = os.path.dirname(inner) == outer and not os.path.isdir(inner)
                if inner == outer or is_deep or (is_shard and format_by_suffix(inner)):
                    raise ValueError(
                        f"{name_of(earlier)} and {name_of(named[at])} hold the same rows, each of "
                        "which would be its own duplicate"
                    )
        if self.against and self.output and os.path.realpath(self.output) == paths[-1]:
            raise ValueError(f"{self.output} is an input, which is never changed; name another")
        if len(named) > 1:
            for source in filter(is_index_file, self.sources):
                raise click.UsageError(f"{source} is an index file, which must be the only input.")
        if len({os.path.isabs(source) for source in self.sources}) > 1:
            self.sources = [x if x == "-" else os.path.abspath(x) for x in self.sources]

    def _check_page(self) -> None:
        if (page := self.page) is None:
            return
        if page in ("", "-") or os.path.isdir(page):
            raise click.UsageError("--report needs the name of a file.")
        check_folder_of(page)
        others = [*self.sources, self.against, self.output]
        if os.path.realpath(page) in [os.path.realpath(other) for other in others if other]:
            raise ValueError(f"{page} is also an input or the output; name another report")
        if os.path.exists(page) and os.path.getsize(page) and not self.force:
            raise ValueError(f"{page} exists; --force overwrites it")

    def _new_index(self, source: str) -> Index:
        settings = _images.with_defaults(self.settings, self.reading)
        check_data(source, settings)
        if METRICS[settings["metric"]].takes_sets:
            settings = {"memory": job_memory(), **settings}
        index = Index(None, **settings)
        self.stack.enter_context(running(index, self.threads))
        return index

    def _saved(self, path: str, reading: Given) -> Saved:
        index = able_to("pairs", index_or_data(path, self.settings, reading, self.threads), path)
        self.stack.enter_context(running(index, self.threads))
        return Saved(index)

    def _data(self, index: Index) -> Data:
        has_page = self.page is not None
        return Data(index, self.stack, labels=has_page or not self._copy, texts=has_page)

    def _note(self, chunk: Batch) -> None:
        if self._copy:
            self._copy.note(chunk)

    def _own(self) -> Verdict | None:
        """Lists the pairs or the groups, if they are what is wanted."""
        source = self.sources[0]
        is_saved = is_index_file(source)
        corpus = (
            self._saved(source, self.reading) if is_saved else self._data(self._new_index(source))
        )
        index = corpus.index
        if not self.pairs and ("images" in self.reading or METRICS[index.metric].finds_excerpts):
            self.keep = self.keep or Keep("longest")
        if isinstance(corpus, Data):
            corpus.read(self.sources, self.reading, self.keep, self._note)
            if self.keep or self._copy:
                self._tell(corpus.accounts)
            corpus.build(by_id=not self.keep)
        radius = radius_for(index, source, self.settings.get("radius") if is_saved else None)
        if self.keep:
            return verdicts.greedy(corpus, self.keep, radius)
        if self.pairs:
            listing.pairs(corpus, index.pairs(radius), self.output_format)
            return None
        groups = index.duplicate_groups(radius)
        drops = self._copy or self.surplus or self.page
        verdict = verdicts.by_groups(corpus, groups, radius) if drops else None
        if not self._copy:
            listing.groups(corpus, [x[self.surplus :] for x in groups], self.output_format)
        return verdict

    def _against(self, path: str) -> Verdict:
        if is_index_file(path):
            if self.against_columns is not None:
                raise click.UsageError(f"--against-columns is for data, but {path} is an index.")
            reference = self._saved(path, {})
        else:
            reference = data = self._data(self._new_index(path))
            reading = {name: self.reading[name] for name in _SHARED if name in self.reading}
            if columns := self.against_columns or self.reading.get("columns"):
                reading["columns"] = columns
            try:
                data.read([path], reading)
            except ReadError as error:
                cause = error.cause.replace("--columns", "--against-columns")
                raise ReadError(error.file, error.line, cause, error.unit) from None
            data.build()
        radius = radius_for(reference.index, path, self.settings.get("radius"))
        corpus = self._data(reference.index)
        corpus.read(self.sources, self.reading, None, self._note)
        corpus.accounts += reference.accounts
        self._tell(corpus.accounts)
        return verdicts.against(corpus, reference, name_of(path), radius)

    def _write_page(self, path: str, verdict: Verdict) -> None:
        fold = normalized if notes_of(verdict.corpus.index).get("normalize") else str
        content = report.page(verdict, ", ".join(map(name_of, self.sources)), fold)
        like = self.sources[0] if os.path.isfile(self.sources[0]) else None
        with replacing(path, like) as temporary, open(temporary, "wb") as file:
            file.write(content)

    def _sum_up(self, verdict: Verdict) -> None:
        corpus, dropped = verdict.corpus, len(verdict.dropped)
        if self.against is None:
            groups = counted(len(np.unique(verdict.kept)), "group")
            what = f"{counted(dropped, 'near-duplicate')} from {groups}"
        else:
            what = f"{counted(dropped, 'row')} with a match in {name_of(self.against)}"
        if far := int(np.count_nonzero(verdict.distances > verdict.radius)):
            warn(
                f"no kept row is within the radius of {far:,} of the {counted(dropped, 'row')} to "
                "drop, since groups are chains; with --keep first, each dropped row has one"
            )
        lines = []
        if len(corpus.nulls) or corpus.empty:
            lines.append(
                f"Found {counted(len(corpus.nulls), 'null text')}, which match nothing, and "
                f"{counted(corpus.empty, 'empty text')}, which match each other."
            )
        if self.output is not None:
            name = "standard output" if self.output == "-" else self.output
            kept = counted(len(corpus) - dropped, "row")
            lines.append(f"Wrote {kept} to {name}, and left out {what}.")
        elif self.keep or self.against:
            lines.append(f"Listed {what}.")
        else:
            lines = []
        if self.page is not None:
            lines.append(f"Wrote the report to {self.page}.")
        self._tell(lines)

    def _tell(self, lines: list[str]) -> None:
        for line in lines:
            click.echo(printable(line), err=self.output in (None, "-"))
