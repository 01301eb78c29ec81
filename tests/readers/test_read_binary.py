"""Binary formats, written by the libraries that own them."""

import gzip
import io
import pickle
import struct
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from robust_ann.readers import ReadError, read, read_chunks

VECTORS = np.random.default_rng(0).normal(size=(25, 4)).astype(np.float32)
CODES = np.random.default_rng(1).integers(0, 256, (25, 8), dtype=np.uint8)
IDS = 2**53 + 1 + np.arange(25)
NAMES = [f"é{n}" for n in range(25)]


def written(write, *args, **keywords):
    file = io.BytesIO()
    write(file, *args, **keywords)
    return file.getvalue()


def hdf5(file, **arrays):
    with h5py.File(file, "w") as root:
        root.update(arrays)


def parquet(file, **columns):
    pq.write_table(pa.table(columns), file, row_group_size=10)


def vecs(rows):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows)


def parse(data, metric="euclidean", **options):
    return read(io.BytesIO(data), metric, **options)


FILES = {
    "a.npy": written(np.save, VECTORS),
    "fortran.npy": written(np.save, np.asfortranarray(VECTORS.astype(">f4"))),
    "a.fvecs": vecs(VECTORS),
    "a.npz": written(np.savez_compressed, points=VECTORS, ids=IDS, labels=NAMES),
    "a.h5": written(hdf5, train=VECTORS, test=VECTORS[:2], ids=IDS, labels=NAMES),
    "lists.parquet": written(parquet, id=IDS, name=NAMES, embedding=list(VECTORS)),
    "wide.parquet": written(
        parquet, id=IDS, name=NAMES, **dict(zip("abcd", VECTORS.T, strict=True))
    ),
}


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("name", FILES)
def test_vectors_in_chunks(tmp_path, name, suffix):
    path = tmp_path / (name + suffix)
    path.write_bytes(gzip.compress(FILES[name]) if suffix else FILES[name])
    chunks = list(read_chunks(path, "cosine", chunk_rows=7))
    assert max(map(len, chunks)) == 7
    rows = np.concatenate([chunk.rows for chunk in chunks])
    assert rows.dtype == np.float32 and np.array_equal(rows, VECTORS)
    assert str(chunks[-1].error(-1, "why")) == f"{path}, record 25: why"
    if not name.endswith(("npy", "fvecs")):
        assert np.array_equal(np.concatenate([chunk.ids for chunk in chunks]), IDS)
        assert [label for chunk in chunks for label in chunk.labels] == NAMES


@pytest.mark.parametrize("name", FILES)
def test_cut_files_are_refused(tmp_path, name):
    for size in (7, len(FILES[name]) // 2 + 1, len(FILES[name]) - 1):
        (tmp_path / name).write_bytes(FILES[name][:size])
        with pytest.raises(ReadError):
            read(tmp_path / name, "cosine")


@pytest.mark.parametrize(
    "data",
    [
        written(np.save, CODES),
        written(np.save, [row.tobytes().hex() for row in CODES]),
        written(hdf5, hashes=[row.tobytes().hex() for row in CODES]),
        written(parquet, n=range(25), hash=[row.tobytes() for row in CODES]),
        written(parquet, name=NAMES, h=[row.tobytes().hex() for row in CODES]),
        written(parquet, code=list(CODES)),
    ],
    ids=range(6),
)
def test_codes(data):
    rows = parse(data, "hamming").rows
    assert rows.dtype == np.uint8 and np.array_equal(rows, CODES)


def test_array_types_keep_their_meaning():
    assert parse(vecs(CODES), "hamming", format="bvecs").rows.tolist() == CODES.tolist()
    assert parse(vecs(CODES), format="bvecs").rows.dtype == np.float32
    assert parse(written(np.save, [0.1, 0.2])).rows.tolist() == [[0.1, 0.2]]
    assert parse(written(np.save, IDS), "hamming").rows.tolist() == IDS.tolist()
    assert parse(written(parquet, simhash=IDS), "hamming").rows.tolist() == IDS.tolist()
    assert parse(written(np.save, [[0, 1]]), "hamming").rows.dtype == bool
    assert parse(written(np.save, [[False, True]]), "jaccard").rows == [{1}]
    assert parse(written(parquet, tags=[["a"], []]), "jaccard").rows == [{"a"}, set()]


def test_pandas_index_is_no_coordinate():
    frame = pd.DataFrame(VECTORS, columns=list("abcd"), index=IDS[::-1] ** 3)
    assert np.array_equal(parse(written(frame.to_parquet)).rows, VECTORS)


def test_role_and_dataset_choose_the_array():
    queries = parse(FILES["a.h5"], role="queries")
    assert (len(queries), queries.ids, queries.labels) == (2, None, None)
    assert len(parse(FILES["a.h5"], dataset="test")) == 2
    sets = written(hdf5, train=[1, 2, 3], size_train=[2, 0, 1])
    assert parse(sets, "jaccard").rows == [{1, 2}, set(), {3}]


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    objects = np.array([Trap()], dtype=object)
    for data in (written(np.save, objects), written(np.savez, objects), pickle.dumps(objects)):
        with pytest.raises(ReadError, match="pickle"):
            parse(data)
    with pytest.raises(ReadError, match="pickle"):
        parse(written(np.savez, data=VECTORS[:1], labels=objects))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (written(np.save, [[1, 2], [3, np.nan]]), {}, "record 2: .*NaN"),
        (written(np.save, [[0, 1], [0, 200]]), {"metric": "hamming"}, "record 2: .*--hash-format"),
        (written(np.save, np.zeros((2, 2, 2))), {}, "shape"),
        (written(np.save, [[1j]]), {}, "complex"),
        (FILES["a.npy"] * 2, {}, "more data follows"),
        (FILES["a.npy"], {"columns": 1}, "does not apply"),
        (written(np.savez, a=VECTORS, b=VECTORS), {}, r"a, b; .*dataset= \(--dataset\)"),
        (written(np.savez, a=VECTORS, ids=IDS[:3]), {}, "not one id for each row"),
        (written(scipy.sparse.save_npz, scipy.sparse.eye(3).tocsr()), {}, "sparse"),
        (FILES["a.h5"], {"dataset": "x"}, "no array 'x'"),
        (written(parquet, v=[[1.0], None, [2.0]]), {}, "record 2: .*0 numbers"),
        (written(parquet, x=[1.5, None], y=[1.5, 2.5]), {}, "record 2: .*missing"),
        (vecs([VECTORS[0], VECTORS[1, :3], VECTORS[2]]), {"format": "fvecs"}, "record 2: .*3"),
        (b"\xff\xff\xff\x7f1234", {"format": "fvecs"}, "cut short"),
        (FILES["a.fvecs"], {}, "not text.*--input-format"),
        (gzip.compress(b"1.5,2\n" * 99)[:-9], {}, "cut short"),
    ],
    ids=range(16),
)
def test_mistakes(data, options, cause):
    with pytest.raises(ReadError, match=cause):
        parse(data, **options)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("a.npz", b"-\0\0\0\x08", b"-\0\0\0\x07"), ("wide.parquet", b"name", b"na\xffe")],
)
def test_damage_that_the_libraries_report_in_their_own_way(name, old, new):
    with pytest.raises(ReadError, match="damaged"):
        parse(FILES[name].replace(old, new))


def test_missing_file(tmp_path):
    with pytest.raises(ReadError, match=r"gone\.csv: cannot be read: No such file"):
        read(tmp_path / "gone.csv", "cosine")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.h5", "h5py", "hdf5"), ("wide.parquet", "pyarrow", "parquet")]
)
def test_missing_extra_names_its_install_command(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install {module}.*pip install "\.\[{extra}\]"'):
        parse(FILES[name])
