"""Binary formats, written by the libraries that own them."""

import gzip
import io
import pickle
import struct
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from robust_ann.readers import ReadError, ReadWarning, read, read_chunks

try:
    import h5py
except ImportError:
    h5py = None

needs_h5py = pytest.mark.skipif(not h5py, reason="h5py has no wheel yet for the newest Python")

VECTORS = np.random.default_rng(0).normal(size=(25, 4)).astype(np.float32)
CODES = np.random.default_rng(1).integers(0, 256, (25, 8), dtype=np.uint8)
IDS = 2**53 + 1 + np.arange(25)
NAMES = [f"é{n}" for n in range(25)]


def written(write, *args, **keywords):
    file = io.BytesIO()
    write(file, *args, **keywords)
    return file.getvalue()


def hdf5(file, **arrays):
    if h5py:
        with h5py.File(file, "w") as root:
            root.update(arrays)


def parquet(file, **columns):
    pq.write_table(pa.table(columns), file, row_group_size=10)


def arrow_stream(file, table):
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=10)


def counted(rows):
    return struct.pack("<II", *rows.shape) + rows.tobytes()


def vecs(rows):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows)


def parse(data, metric="euclidean", **options):
    return read(io.BytesIO(data), metric, **options)


TABLE = pa.table({"id": IDS, "name": NAMES, "embedding": list(VECTORS)})
TENSORS = pa.FixedShapeTensorArray.from_numpy_ndarray
FILES = {
    "a.fbin": counted(VECTORS),
    "a.feather": written(lambda file: pa.feather.write_feather(TABLE, file, chunksize=10)),
    "a.arrow": written(arrow_stream, TABLE),
    "tensors.parquet": written(parquet, id=IDS, name=NAMES, v=TENSORS(VECTORS)),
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
EACH_FILE = [pytest.param(name, marks=needs_h5py if name == "a.h5" else ()) for name in FILES]


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("name", EACH_FILE)
def test_vectors_in_chunks(tmp_path, name, suffix):
    path = tmp_path / (name + suffix)
    path.write_bytes(gzip.compress(FILES[name]) if suffix else FILES[name])
    chunks = list(read_chunks(path, "cosine", chunk_rows=7))
    assert max(map(len, chunks)) == 7
    rows = np.concatenate([chunk.rows for chunk in chunks])
    assert rows.dtype == np.float32 and np.array_equal(rows, VECTORS)
    assert str(chunks[-1].error(-1, "why")) == f"{path}, record 25: why"
    if not name.endswith(("npy", "fvecs", "fbin")):
        assert np.array_equal(np.concatenate([chunk.ids for chunk in chunks]), IDS)
        assert [label for chunk in chunks for label in chunk.labels] == NAMES


@pytest.mark.parametrize("name", EACH_FILE)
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
        pytest.param(
            written(hdf5, hashes=[row.tobytes().hex() for row in CODES]), marks=needs_h5py
        ),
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


@pytest.mark.parametrize("write", ["to_parquet", "to_feather"])
def test_ids_that_pandas_keeps_as_a_range(write):
    frame = pd.DataFrame(VECTORS, columns=list("abcd"), index=pd.RangeIndex(10, 60, 2, name="id"))
    data = written(getattr(frame, write))
    chunks = list(read_chunks(io.BytesIO(data), "cosine", chunk_rows=7))
    assert [id for chunk in chunks for id in chunk.ids] == list(range(10, 60, 2))
    assert np.array_equal(parse(data, columns="2-").rows, VECTORS[:, 1:])
    by_year = written(getattr(frame.rename_axis("year"), write))
    assert (parse(by_year).reading.dim, parse(by_year, id="year").ids[0]) == (4, 10)
    cut = written(lambda file: pq.write_table(pa.table(frame).slice(5), file))
    with pytest.warns(ReadWarning, match="25 values for 20 rows"):
        assert parse(cut).ids is None


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_the_sign_of_a_hash_is_one_bit(bits):
    hashes, ids = (np.array(x, f"int{bits}") for x in ([-(2 ** (bits - 1)), 0], [5, -1]))
    assert parse(written(parquet, hash=hashes), "hamming").rows.tolist() == [2 ** (bits - 1), 0]
    with pytest.raises(ReadError, match="the id -1 "):
        parse(written(parquet, hash=hashes, id=ids), "hamming")


def test_bytes_in_bin_files():
    assert np.array_equal(parse(counted(CODES), "hamming", format="u8bin").rows, CODES)
    assert np.array_equal(parse(counted(CODES), format="i8bin").rows, CODES.view(np.int8))
    with pytest.raises(ReadError, match="more data follows"):
        parse(counted(VECTORS), format="u8bin")


@pytest.mark.parametrize(
    ("metric", "rows", "expected"),
    [
        ("cosine", list(VECTORS), VECTORS.tolist()),
        ("hamming", list(CODES), CODES.tolist()),
        ("jaccard", [np.array([1, 2]), np.array([3])], [{1, 2}, {3}]),
    ],
    ids=range(3),
)
@needs_h5py
def test_hdf5_rows_of_variable_length(metric, rows, expected):
    file = io.BytesIO()
    with h5py.File(file, "w") as root:
        array = root.create_dataset("rows", (len(rows),), h5py.vlen_dtype(rows[0].dtype))
        for at, row in enumerate(rows):
            array[at] = row
    found = parse(file.getvalue(), metric).rows
    assert (found if metric == "jaccard" else found.tolist()) == expected


@pytest.mark.parametrize("kind", ["external", "virtual"])
@needs_h5py
def test_hdf5_that_points_to_another_file(tmp_path, kind):
    path, other = tmp_path / "a.h5", tmp_path / "other.h5"
    hdf5(other, rows=VECTORS)
    with h5py.File(path, "w") as root:
        root["test"] = VECTORS[:2]
        if kind == "external":
            root["train"] = h5py.ExternalLink("other.h5", "rows")
        else:
            layout = h5py.VirtualLayout(VECTORS.shape, VECTORS.dtype)
            layout[:] = h5py.VirtualSource("other.h5", "rows", VECTORS.shape)
            root.create_virtual_dataset("train", layout)
    assert np.array_equal(read(path, "cosine").rows, VECTORS)
    with pytest.raises(ReadError, match=r"'train' links.*by its path"):
        parse(path.read_bytes())
    for spoil in (lambda: hdf5(other, renamed=VECTORS), other.unlink):
        spoil()
        with pytest.raises(ReadError, match=r"'train' is a.* missing"):
            read(path, "cosine")
    assert len(read(path, "cosine", role="queries")) == 2


@needs_h5py
def test_hdf5_names_within_the_file():
    data = written(hdf5, all=VECTORS, test=VECTORS[:2], train=h5py.SoftLink("/all"))
    assert parse(data).reading.data == ("train",)
    assert len(parse(written(hdf5, rows=VECTORS, loop=h5py.SoftLink("/")))) == 25


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_safetensors(tmp_path, dtype):
    pytest.importorskip("ml_dtypes")
    rows = VECTORS.astype(dtype)
    data = pytest.importorskip("safetensors.numpy").save({"embeddings": rows, "ids": IDS})
    (tmp_path / "a.safetensors").write_bytes(data)
    chunks = list(read_chunks(tmp_path / "a.safetensors", "cosine", chunk_rows=7))
    assert np.array_equal(np.concatenate([x.rows for x in chunks]), rows.astype(np.float32))
    assert np.array_equal(parse(data).ids, IDS)
    with pytest.raises(ReadError, match="damaged"):
        parse(data[:-1])


def test_zstd(tmp_path):
    compress = pytest.importorskip("zstandard").compress
    lines = [f'{{"v": [{n}.5, 1.5]}}\n'.encode() for n in range(6000)]
    data = compress(b"".join(lines[:3000])) + compress(b"".join(lines[3000:]))
    (tmp_path / "a.jsonl.zst").write_bytes(data)
    assert np.array_equal(read(tmp_path / "a.jsonl.zst", "cosine").rows[:, 0], np.arange(0.5, 6000))
    for damaged in (data[:-1], data + b"more"):
        with pytest.raises(ReadError, match="damaged or cut short"):
            parse(damaged)


@pytest.mark.parametrize("suffix", ["npy", "parquet"])
def test_a_folder_of_shards_in_natural_order(tmp_path, suffix):
    for number, rows in zip((1, 2, 10), np.split(VECTORS, (5, 15)), strict=True):
        data = written(np.save, rows) if suffix == "npy" else written(parquet, v=list(rows))
        (tmp_path / f"part-{number}.{suffix}").write_bytes(data)
    for name in ("_SUCCESS", f".part-1.{suffix}.crc", "info.json"):
        (tmp_path / name).write_text("{}")
    batch = read(tmp_path, "cosine")
    assert np.array_equal(batch.rows, VECTORS)
    assert (batch.reading.rows, batch.reading.left_out) == (25, ("info.json",))
    assert batch.reading.shards[-1] == f"part-10.{suffix}"
    assert str(batch.error(6, "why")) == f"{tmp_path / 'part-2'}.{suffix}, record 2: why"


def test_folders_that_are_not_one_table(tmp_path):
    with pytest.raises(ReadError, match="holds nothing"):
        read(tmp_path, "cosine")
    np.save(tmp_path / "train-0.npy", VECTORS)
    np.save(tmp_path / "test-0.npy", VECTORS)
    with pytest.warns(ReadWarning, match=r"'test-0\.npy', 'train-0\.npy' for shards of one table"):
        read(tmp_path, "cosine")
    (tmp_path / "test-0.npy").unlink()
    np.save(tmp_path / "train-1.npy", VECTORS[:, :3])
    with pytest.raises(ReadError, match=r"shards differ.*4 dimensions.*3 dimensions"):
        read(tmp_path, "cosine")
    (tmp_path / "a.parquet").write_bytes(FILES["lists.parquet"])
    with pytest.raises(ReadError, match="npy and parquet files"):
        read(tmp_path, "cosine")
    assert len(read(tmp_path, "cosine", format="parquet")) == 25


@needs_h5py
def test_role_and_dataset_choose_the_array():
    queries = parse(FILES["a.h5"], role="queries")
    assert (len(queries), queries.ids, queries.labels) == (2, None, None)
    assert len(parse(FILES["a.h5"], dataset="test")) == 2
    assert str(parse(FILES["a.h5"]).reading).endswith(
        "from 'train'; ids from 'ids'; labels from 'labels'; left out 'test'"
    )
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
        pytest.param(FILES["a.h5"], {"dataset": "x"}, "no array 'x'", marks=needs_h5py),
        (written(parquet, v=[[1.0], None, [2.0]]), {}, "record 2: .*0 numbers"),
        (written(parquet, x=[1.5, None], y=[1.5, 2.5]), {}, "record 2: .*missing"),
        (vecs([VECTORS[0], VECTORS[1, :3], VECTORS[2]]), {"format": "fvecs"}, "record 2: .*3"),
        (b"\xff\xff\xff\x7f1234", {"format": "fvecs"}, "cut short"),
        (FILES["a.fvecs"], {}, "not text.*--input-format"),
        (gzip.compress(b"1.5,2\n" * 99)[:-9], {}, "cut short"),
        (written(parquet, n=IDS[:5], v=TENSORS(VECTORS.reshape(5, 5, 4))), {}, "in 'v', "),
        (written(parquet, year=[1999], embedding=[b"1234"]), {}, "in 'embedding', "),
    ],
    ids=range(18),
)
def test_mistakes(data, options, cause):
    with pytest.raises(ReadError, match=cause):
        parse(data, **options)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("a.npz", b"\0\0\x08\0", b"\0\0\x07\0"), ("wide.parquet", b"name", b"na\xffe")],
)
def test_damage_that_the_libraries_report_in_their_own_way(name, old, new):
    with pytest.raises(ReadError, match="damaged"):
        parse(FILES[name].replace(old, new))


def test_missing_file(tmp_path):
    with pytest.raises(ReadError, match=r"gone\.csv: cannot be read: No such file"):
        read(tmp_path / "gone.csv", "cosine")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        pytest.param("a.h5", "h5py", "hdf5", marks=needs_h5py),
        ("wide.parquet", "pyarrow", "parquet"),
    ],
)
def test_missing_extra_names_its_install_command(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install {module}.*pip install "\.\[{extra}\]"'):
        parse(FILES[name])
