"""How a file of format 1 spells the state of the paper's classes. The keys are frozen.

Format 2 spells it alike, with two more keys that only an index of trees has: `data_dependent`, and
a level's `trees` in the place of its `layout`.
"""

import math

from .. import _core
from .._engine.snapshot import Segments
from .._inputs.arguments import real, whole
from .._storage.format1 import read_layout, write_layout
from .._storage.schema import Json, Schema
from ._planning.copies import Copies
from ._planning.schemes import Scheme, Vote
from ._planning.trees import Trees
from ._record import Budget, PlannedState, Record


def _write_planned(state: PlannedState) -> Json:
    saved = {"c": state.c, "options": state.options, "record": _write_record(state.record)}
    return saved | ({"data_dependent": True} if state.data_dependent else {})


def _read_planned(saved: Json, segments: Segments) -> PlannedState:
    record = _read_record(saved["record"], segments)
    trees, levels = bool(saved.get("data_dependent")), record.scheme.levels if record.scheme else ()
    if any(isinstance(level.layout, Trees) != trees for level in levels):
        raise ValueError("the hashing is not that described")
    return PlannedState(real("c", saved["c"], 1), saved["options"], record, trees)


def _write_record(record: Record) -> Json:
    return {
        "scheme": _write_scheme(record.scheme) if record.scheme else None,
        "centre": record.centre,
        "spread": record.spread,
        "secrets": record.secrets,
        "risk": record.risk,
        "failure": record.failure,
        "votes": [_write_vote(vote) for vote in record.votes],
        "row_versions": record.row_versions,
        "budget": record.budget.spent,
    }


def _read_record(saved: Json, segments: Segments) -> Record:
    scheme = None if saved["scheme"] is None else _read_scheme(saved["scheme"])
    layouts = [level.layout for level in scheme.levels] if scheme else []
    tables = [layout.tables for layout in layouts if not isinstance(layout, Trees)]
    trees = [layout.tables for layout in layouts if isinstance(layout, Trees)]
    built = ((segment.table_counts, _core.forest_copies(segment)) for segment in segments)
    if bool(layouts) != bool(segments) or any(counts != (tables, trees) for counts in built):
        raise ValueError("the tables are not those described")
    return Record(
        scheme=scheme,
        centre=tuple(real("centre", x, -math.inf) for x in saved["centre"]),
        spread=real("spread", saved["spread"]),
        secrets=whole("secrets", saved["secrets"]),
        risk=real("risk", saved["risk"], 0, 1),
        failure=real("failure", saved["failure"], 0, 1),
        votes=tuple(map(_read_vote, saved["votes"])),
        row_versions=whole("row_versions", saved["row_versions"]),
        budget=Budget(whole("budget", saved["budget"])),
    )


def _write_scheme(scheme: Scheme) -> Json:
    return {
        "levels": [_write_level(level) for level in scheme.levels],
        "segment_rows": scheme.segment_rows,
        "segments": scheme.segments,
        "risk": scheme.risk,
        "failure": scheme.failure,
        "vote": _write_vote(scheme.vote) if scheme.vote else None,
        "timed_queries": scheme.timed_queries,
        "side": scheme.side,
        "sample": scheme.sample,
    }


def _read_scheme(saved: Json) -> Scheme:
    return Scheme(
        levels=tuple(map(_read_level, saved["levels"])),
        segment_rows=_count(saved, "segment_rows"),
        segments=_count(saved, "segments"),
        risk=real("risk", saved["risk"], 0, 1),
        failure=real("failure", saved["failure"], 0, 1),
        vote=None if saved["vote"] is None else _read_vote(saved["vote"]),
        timed_queries=whole("timed_queries", saved["timed_queries"]),
        side=real("side", saved["side"]),
        sample=None if saved["sample"] is None else _count(saved, "sample"),
    )


def _write_level(level: Copies) -> Json:
    layout = level.layout
    return {
        **(_write_trees(layout) if isinstance(layout, Trees) else {"layout": write_layout(layout)}),
        "count": level.count,
        "log_miss": level.log_miss,
        "entries_a_row": level.entries_per_row,
        "far_entries": level.far_entries,
        "narrowed": level.narrowed,
        "limit": level.limit,
    }


def _read_level(saved: Json) -> Copies:
    layout = _read_trees(saved["trees"]) if "trees" in saved else read_layout(saved["layout"])
    log_miss = saved["log_miss"]
    real("radius", layout.radius)
    return Copies(
        layout=layout,
        count=whole("count", saved["count"], 1, layout.tables),
        log_miss=log_miss if log_miss == -math.inf else real("log_miss", log_miss, -math.inf, 0),
        entries_per_row=real("entries_a_row", saved["entries_a_row"]),
        far_entries=real("far_entries", saved["far_entries"]),
        narrowed=bool(saved["narrowed"]),
        limit=None if saved["limit"] is None else _count(saved, "limit"),
    )


def _write_trees(trees: Trees) -> Json:
    return {
        "trees": {
            "radius": trees.radius,
            "count": trees.tables,
            "log_miss": trees.log_miss,
            "bytes_per_row": trees.bytes_per_row,
            "work": trees.work,
            "exponent": trees.exponent,
            "typical_bytes_per_row": trees.typical_bytes_per_row,
        }
    }


def _read_trees(saved: Json) -> Trees:
    return Trees(
        radius=saved["radius"],
        tables=_count(saved, "count"),
        log_miss=real("log_miss", saved["log_miss"], -math.inf, 0),
        bytes_per_row=real("bytes_per_row", saved["bytes_per_row"]),
        work=real("work", saved["work"]),
        exponent=real("exponent", saved["exponent"], -math.inf),
        typical_bytes_per_row=real(
            "typical_bytes_per_row", saved["typical_bytes_per_row"], 0, 1e18
        ),
    )


def _write_vote(vote: Vote) -> Json:
    return {"copies": vote.copies, "votes": vote.votes, "delta": vote.delta}


def _read_vote(saved: Json) -> Vote:
    return Vote(
        copies=_count(saved, "copies"),
        votes=whole("votes", saved["votes"], 1, 2**20),
        delta=real("delta", saved["delta"], 1e-300, 1),
    )


def _count(saved: Json, name: str) -> int:
    return whole(name, saved[name], 1, 2**62)


PLANNED = Schema(_write_planned, _read_planned)
