"""Format 1 of the database, and the statements that read and write it.

Every change has a number, and no number is used twice. A change begins a version (a key, a row and
metadata, which never change) or ends one. A version's id is the number of the change that began
it, so it means the same in every process. To catch up from change n, a process reads the versions
above n and the endings above n.

Every function expects a transaction.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import apsw
import numpy as np

from .._types import Ints
from ..errors import IndexFileError
from ._metadata import Metadata, Value
from ._options import Options
from ._rows import Blob, Blobs

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"RANN", "big")
# Rows have a table of their own, so that reading keys and metadata touches few pages. `value` has
# no declared type, so SQLite converts nothing that is stored in it or compared with it.
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE options (json TEXT NOT NULL);
CREATE TABLE state (
    change INTEGER NOT NULL, live INTEGER NOT NULL, purged INTEGER NOT NULL, dim INTEGER, form TEXT,
    checkpoint TEXT, checkpoint_change INTEGER NOT NULL, checkpoint_built INTEGER NOT NULL
);
CREATE TABLE versions (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, metadata TEXT NOT NULL);
CREATE TABLE rows (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE fields (
    id INTEGER NOT NULL, name TEXT NOT NULL, value NOT NULL, in_list INTEGER NOT NULL,
    PRIMARY KEY (id, name, value)
) WITHOUT ROWID;
CREATE INDEX fields_by_value ON fields (name, value, in_list);
CREATE TABLE endings (change INTEGER PRIMARY KEY, id INTEGER NOT NULL);
INSERT INTO state VALUES (0, 0, 0, NULL, NULL, NULL, 0, 0);
"""
#: Each step of a statement gives up the GIL, and waits up to 5 ms for it if another thread is busy.
#: So statements take and give many rows at a step.
_ROWS_AT_A_STEP = 256
_BYTES_AT_A_STEP = 1 << 20
_ID_LIST = "(SELECT value FROM json_each(?))"


class State(NamedTuple):
    #: The number of the last change.
    change: int
    live: int
    #: The endings up to this change are forgotten.
    purged: int
    dim: int | None
    form: str | None
    #: The name of a saved index, the last change in it, and the last before it was built anew.
    checkpoint: str | None
    checkpoint_change: int
    checkpoint_built: int


class Version(NamedTuple):
    key: str
    row: Blob
    metadata: Metadata


def is_blank(db: apsw.Connection) -> bool:
    """Whether nothing was ever committed, as after a kill while the collection was being made."""
    return not db.execute("SELECT count(*) FROM sqlite_schema").get


def create(db: apsw.Connection, options: Options) -> None:
    db.execute(_SCHEMA)
    db.execute("INSERT INTO options VALUES (?)", (json.dumps(options),))


def options(db: apsw.Connection) -> Options:
    if db.execute("PRAGMA application_id").get != _APPLICATION_ID:
        raise IndexFileError(f"{db.filename} is a SQLite database, but not a collection's")
    if (version := db.execute("PRAGMA user_version").get) != FORMAT:
        raise IndexFileError(
            f"{db.filename} has format {version}, from a later release; this one reads {FORMAT}"
        )
    return dict(json.loads(db.execute("SELECT json FROM options").get))


def state(db: apsw.Connection) -> State:
    return State(*db.execute("SELECT * FROM state").get)


def numbers(text: str | None) -> Ints:
    """From what `group_concat` returns."""
    return np.fromstring(text or "", np.int64, sep=",")


def ids_after(db: apsw.Connection, change: int) -> Ints:
    """Those of the live versions, ascending."""
    sql = "SELECT group_concat(id) FROM versions WHERE id > ?"
    return np.sort(numbers(db.execute(sql, (change,)).get), kind="stable")


def holders(db: apsw.Connection, name: str, values: Sequence[Value]) -> list[Ints]:
    """The live versions whose field is one of the values, rather than a list that has one."""
    sql = "SELECT group_concat(id) FROM fields WHERE name = ? AND value IN ({}) AND in_list = 0"
    return [numbers(ids) for (ids,) in among(db, sql, values, name)]


def newest(db: apsw.Connection, count: int) -> list[tuple[str, str]]:
    """The keys and the metadata of the last versions, newest first."""
    sql = "SELECT key, metadata FROM versions ORDER BY id DESC LIMIT ?"
    return [(str(key), str(text)) for key, text in db.execute(sql, (min(count, 2**62),))]


def ended_after(db: apsw.Connection, change: int) -> Ints:
    """Which of the versions that were live at `change` have ended."""
    sql = "SELECT group_concat(id) FROM endings WHERE change > ?1 AND id <= ?1"
    return numbers(db.execute(sql, (change,)).get)


def rows_after(db: apsw.Connection, change: int) -> tuple[Ints, Blobs]:
    """The ids and rows of the live versions that began after `change`."""
    sql = """SELECT group_concat(id), group_concat(length(data)),
        CAST(group_concat(data, '') AS BLOB)
        FROM (SELECT id, data FROM rows WHERE id > ? ORDER BY id LIMIT ?)"""
    one_sql = "SELECT id || '', length(data) || '', data FROM rows WHERE id > ? ORDER BY id LIMIT 1"
    ids, lengths, data, limit = [], [], bytearray(), 16
    while True:
        try:
            some_ids, some_lengths, some_data = db.execute(sql, (change, limit)).get
        except apsw.TooBigError:
            (some_ids, some_lengths, some_data), limit = db.execute(one_sql, (change,)).get, 1
        ids.append(numbers(some_ids))
        lengths.append(numbers(some_lengths))
        data += some_data or b""
        if len(ids[-1]) < limit:
            return np.concatenate(ids), Blobs(data, np.concatenate(lengths))
        change = int(ids[-1][-1])
        limit = max(1, min(4 * limit, limit * _BYTES_AT_A_STEP // max(len(some_data or b""), 1)))


def described(db: apsw.Connection, ids: list[int]) -> list[list[Any]]:
    """The key and the metadata of each of these live versions."""
    # CROSS JOIN fixes the order of the loops, so the versions come in the order of `ids`.
    sql = """SELECT group_concat('[' || json_quote(v.key) || ',' || v.metadata || ']')
        FROM json_each(?) AS j CROSS JOIN versions AS v ON v.id = j.value"""
    try:
        found: list[Any] = json.loads(f"[{db.execute(sql, (str(ids),)).get or ''}]")
    except apsw.TooBigError:
        if len(ids) < 2:
            raise
        return described(db, ids[: len(ids) // 2]) + described(db, ids[len(ids) // 2 :])
    if len(found) != len(ids):
        raise IndexFileError(f"{db.filename} lacks rows that its index has")
    return found


def keys(db: apsw.Connection, ids: Ints | None) -> list[str]:
    among = "" if ids is None else f"WHERE id IN {_ID_LIST}"
    bindings = () if ids is None else (str(ids.tolist()),)
    rows: Iterator[Any] = db.execute(f"SELECT key FROM versions {among} ORDER BY key", bindings)
    return [key for (key,) in rows]


def among(db: apsw.Connection, sql: str, values: Sequence[Any], *before: Any) -> Iterator[Any]:
    """The rows of `sql`, whose `{}` stands for a list of any number of bound values."""
    for first in range(0, len(values), _ROWS_AT_A_STEP):
        some = values[first : first + _ROWS_AT_A_STEP]
        yield from db.execute(sql.format(",".join("?" * len(some))), (*before, *some))


def ids_of(db: apsw.Connection, keys: Sequence[str]) -> list[int]:
    """Of those keys that are stored, in no order."""
    sql = "SELECT group_concat(id) FROM versions WHERE key IN ({})"
    return list({int(id) for (ids,) in among(db, sql, keys) if ids for id in ids.split(",")})


def items(db: apsw.Connection, keys: Sequence[str]) -> dict[str, tuple[bytes, str]]:
    sql = "SELECT key, data, metadata FROM versions JOIN rows USING (id) WHERE key IN ({})"
    return {key: (data, metadata) for key, data, metadata in among(db, sql, keys)}


def _insert(db: apsw.Connection, table: str, rows: Iterator[tuple[Any, ...]]) -> None:
    while some := list(islice(rows, _ROWS_AT_A_STEP)):
        marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        # With FAIL, SQLite keeps no journal for the statement. The transaction is rolled back.
        db.execute(f"INSERT OR FAIL INTO {table} VALUES {marks}", tuple(chain.from_iterable(some)))


def write(
    db: apsw.Connection, now: State, ended: list[int], begun: Sequence[Version] = ()
) -> State:
    """Ends and begins versions, and stores the shape that `now` has."""
    if not ended and not begun:
        return now
    if ended:
        for table in ("versions", "rows", "fields"):
            db.execute(f"DELETE FROM {table} WHERE id IN {_ID_LIST}", (str(ended),))
        _insert(db, "endings", enumerate(ended, now.change + 1))
    new = list(enumerate(begun, now.change + len(ended) + 1))
    _insert(db, "versions", ((id, x.key, x.metadata.json) for id, x in new))
    _insert(db, "rows", ((id, x.row) for id, x in new))
    _insert(db, "fields", ((id, *field) for id, x in new for field in x.metadata.fields))
    now = now._replace(
        change=now.change + len(ended) + len(begun), live=now.live - len(ended) + len(begun)
    )
    sql = "UPDATE state SET change = ?, live = ?, dim = ?, form = ?"
    db.execute(sql, (now.change, now.live, now.dim, now.form))
    return now


def name_checkpoint(db: apsw.Connection, name: str, change: int, built: int) -> None:
    """Endings are kept back to the checkpoint before, for processes that are a little behind."""
    sql = """UPDATE state SET purged = max(purged, min(checkpoint_change, ?2)),
        checkpoint = ?1, checkpoint_change = ?2, checkpoint_built = ?3"""
    db.execute(sql, (name, change, built))


def purge_some(db: apsw.Connection) -> bool:
    """Frees a little space, so that other writers do not wait long. Returns whether it did."""
    sql = """DELETE FROM endings WHERE change IN
        (SELECT change FROM endings WHERE change <= (SELECT purged FROM state) LIMIT 10000)"""
    db.execute(sql)
    if db.changes():
        return True
    # Later writes would soon take a few free pages again.
    free = db.execute("PRAGMA freelist_count").get
    if 8 * free <= db.execute("PRAGMA page_count").get:
        return False
    db.execute("PRAGMA incremental_vacuum(256)").fetchall()
    return bool(db.execute("PRAGMA freelist_count").get < free)
