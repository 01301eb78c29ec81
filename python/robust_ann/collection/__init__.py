"""`Collection`: a live, durable store. SQLite is the truth, and an `Index` is a cache of it.

| Module | Job |
|---|---|
| `_collection` | The public class |
| `_inspecting` | What `robust-ann inspect` shows of a folder |
| `_cache` | Keeps a process's view current; merges and checkpoints beside the callers |
| `_selections`, `_where` | Cached filters; reading a `where`, and its SQL |
| `_admission`, `_grouping` | The rules of `add_new` and of `group_by` |
| `_view` | The indexes as of one change |
| `_folder` | The files: making the folder, checkpoints, backups |
| `_tables` | The schema, and the statements that read and write it |
| `_rows`, `_metadata`, `_options` | Checking what users give, and the bytes that stand for it |
| `_database` | Connections, transactions, fork, and SQLite's errors |
"""

from ._collection import Collection
from ._results import Item, Match, Stats

__all__ = ["Collection", "Item", "Match", "Stats"]
