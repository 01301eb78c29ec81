"""The description in a file of format 1: the part that all classes share, and that of `Index`.

Every key is spelt out, so that a field can be renamed without changing a file. The keys and their
order are frozen. The paper's classes have their part in `algorithms/_format1.py`.
"""

from dataclasses import replace

from .. import _core
from .._engine.building import METHODS, Built
from .._engine.ledger import Ledger
from .._engine.snapshot import Segments
from .._inputs import sparse
from .._inputs.arguments import LARGEST_ID, Settings, one_of, real, whole
from .._inputs.space import Space
from ..planning.layout import Layout
from .schema import Description, IndexState, Json, Schema


def _write_description(description: Description) -> Json:
    return {
        "kind": description.kind,
        "space": _write_space(description.space),
        "settings": _write_settings(description.settings),
        "next_id": description.next_id,
        "seeded": description.seeded,
        "own": description.own,
        **({"notes": description.notes} if description.notes else {}),
    }


def _read_description(saved: Json, segments: Segments) -> Description:
    space = _read_space(saved["space"])
    return Description(
        kind=saved["kind"],
        space=space,
        settings=_read_settings(saved["settings"], space),
        next_id=whole("next_id", saved["next_id"], 0, LARGEST_ID + 1),
        seeded=bool(saved["seeded"]),
        own=saved["own"],
        notes=dict(saved.get("notes", {})),
    )


def _write_space(space: Space) -> Json:
    return {"metric": space.metric.name, "p": space.p, "dim": space.dim, "form": space.form}


def _read_space(saved: Json) -> Space:
    checked = Space.checked(saved["metric"], saved["p"])
    most = _core.MAX_COLUMNS if saved["form"] == sparse.FORM else _core.MAX_DIMENSIONS
    dim = None if saved["dim"] is None else whole("dim", saved["dim"], 1, most)
    space = Space(metric=checked.metric, p=checked.p, dim=dim, form=saved["form"])
    _refuse_other_keys(saved, _write_space(space))
    return space


def _write_settings(settings: Settings) -> Json:
    return {
        "radius": settings.radius,
        "max_queries": settings.max_queries,
        "delta": settings.delta,
        "memory": settings.memory,
        "threads": settings.threads,
        "progress": settings.progress,
    }


def _read_settings(saved: Json, space: Space) -> Settings:
    settings = Settings.checked(
        radius=None,
        max_queries=saved["max_queries"],
        delta=saved["delta"],
        memory=saved["memory"],
        threads=saved["threads"],
        progress=saved["progress"],
    )
    if saved["radius"] is not None:
        # To the bit, since what was built was planned for it.
        settings = replace(settings, radius=real("radius", saved["radius"], space.metric.least))
    _refuse_other_keys(saved, _write_settings(settings))
    return settings


def write_layout(layout: Layout) -> Json:
    return {
        "family": layout.family,
        "radius": layout.radius,
        "tables": layout.tables,
        "width": layout.width,
        "slot_bits": layout.slot_bits,
        "flips": layout.flips,
        "blocks": layout.blocks,
        "p": layout.p,
        "cell": layout.cell,
        "prefix_words": layout.prefix_words,
    }


def read_layout(saved: Json) -> Layout:
    layout = Layout(
        family=saved["family"],
        radius=saved["radius"],
        tables=saved["tables"],
        width=saved["width"],
        slot_bits=saved["slot_bits"],
        flips=saved["flips"],
        blocks=saved["blocks"],
        p=saved["p"],
        cell=saved["cell"],
        prefix_words=saved["prefix_words"],
    )
    _refuse_other_keys(saved, write_layout(layout))
    str(layout)  # Raises now what `plan` would raise later.
    return layout


def _write_index(state: IndexState) -> Json:
    return {
        "method": state.method,
        "built": [_write_built(built) for built in state.ledger.built],
        "highest_risk": state.ledger.highest_risk,
    }


def _read_index(saved: Json, segments: Segments) -> IndexState:
    method = one_of("method", saved["method"], METHODS)
    built = tuple(_read_built(*pair) for pair in zip(saved["built"], segments, strict=True))
    return IndexState(method, Ledger(built, real("highest_risk", saved["highest_risk"], 0, 1)))


def _write_built(built: Built) -> Json:
    layout = write_layout(built.layout) if built.layout else None
    return {"layout": layout, "miss": built.miss, "screened": built.screened}


def _read_built(saved: Json, segment: _core.Segment) -> Built:
    layout = read_layout(saved["layout"]) if saved["layout"] else None
    if segment.table_counts != ([whole("tables", layout.tables)] if layout else []):
        raise ValueError(f"the tables are not those described: {layout}")
    if layout:
        layout = replace(layout, is_chained=segment.has_chains)
    miss = real("miss", saved["miss"], 0, 1)
    return Built(layout=layout, miss=miss, screened=bool(saved["screened"]))


def _refuse_other_keys(saved: Json, known: Json) -> None:
    """An unknown key could change what the known ones mean."""
    for key in sorted(saved.keys() - known.keys()):
        raise ValueError(f"this format has no field {key!r}")


DESCRIPTION = Schema(_write_description, _read_description)
INDEX = Schema(_write_index, _read_index)
