"""chemfp's .fps files."""

import gzip
import io

import numpy as np
import pytest

import robust_ann as ra
from robust_ann.readers import ReadError, read

HEADER = "#FPS1\n#num_bits=12\n#type=RDKit-Morgan/1 radius=2\n#software=X (2010)\n"


def parse(text, metric="tanimoto", **options):
    return read(io.StringIO(text), metric, **options)


@pytest.mark.parametrize("metric", ["tanimoto", "hamming"])
def test_fingerprints_come_with_their_names(metric):
    batch = parse(HEADER + "0108\tacetic acid\tCC(=O)O\n\n1e00\tCHEMBL25\n", metric)
    assert batch.rows.tolist() == [[1, 8], [30, 0]] and batch.lines.tolist() == [5, 7]
    assert (batch.labels, batch.ids) == (["acetic acid", "CHEMBL25"], None)
    assert "(fps): fingerprints of 16 bits" in str(batch.reading)


def test_jaccard_gets_the_numbers_of_the_bits():
    batch = parse(HEADER + "0108\t5\n0000\t3\n", "jaccard")
    assert (batch.rows, batch.ids.tolist()) == ([{0, 11}, set()], [5, 3])


@pytest.mark.parametrize(
    ("names", "options", "ids"),
    [
        (["2244", "7"], {}, [2244, 7]),
        (["2244", "007"], {}, None),
        (["7", "7"], {}, None),
        (["2244", "7"], {"id": False}, None),
    ],
)
def test_names_that_are_distinct_numbers_are_also_ids(names, options, ids):
    batch = parse(HEADER + "".join(f"0100\t{name}\n" for name in names), **options)
    assert batch.labels == names and (batch.ids if ids is None else batch.ids.tolist()) == ids


@pytest.mark.parametrize(
    "text",
    [
        "1000\ta b\n0101\tc",
        "\ufeff#FPS1\r\n1000\ta b\r\n0101\tc\r\n",
        "1000 a b\n0101 c\n",
        HEADER + "1000\ta b\n" + HEADER + "0101\tc\n",
    ],
)
def test_other_forms(text, tmp_path):
    (tmp_path / "a.fps.gz").write_bytes(gzip.compress(text.encode()))
    batch = read(tmp_path / "a.fps.gz", "tanimoto")
    assert (batch.rows.tolist(), batch.labels) == ([[16, 0], [1, 1]], ["a b", "c"])


@pytest.mark.parametrize(
    ("text", "metric", "cause"),
    [
        (HEADER + "0100\ta\n01\tb\n", "tanimoto", "line 6: expected 4 hex digits for num_bits=12"),
        (HEADER + "01zz\ta\n", "jaccard", "line 5: .*'01zz' is not a hash in hex"),
        ("#FPS1\n010\ta\n", "tanimoto", "line 2: '010' is not whole bytes"),
        ("#FPS1\n#num_bits=many\n", "tanimoto", "line 2: num_bits must be a whole number"),
        (HEADER + "0100\ta\n#num_bits=16\n", "tanimoto", "line 6: num_bits is 16 here, but 12"),
        (HEADER, "tanimoto", "holds no rows"),
        (HEADER + "0100\ta\n", "cosine", "with the metric tanimoto"),
        ("#FPS1\n" + "".join(f"01\t{x}\n" for x in [*range(300), "x"]), "tanimoto", "302.*--no-id"),
    ],
    ids=range(8),
)
def test_mistakes(text, metric, cause):
    with pytest.raises(ReadError, match=cause):
        parse(text, metric)


def test_what_rdkit_writes_gives_its_bits_and_similarities():
    pytest.importorskip("rdkit")
    from rdkit import Chem, DataStructs
    from rdkit.Chem.MACCSkeys import GenMACCSKeys

    smiles = ["CC(=O)Oc1ccccc1C(=O)O", "OC(=O)c1ccccc1O", "Cn1cnc2c1c(=O)n(C)c(=O)n2C", "CCO"]
    prints = [GenMACCSKeys(Chem.MolFromSmiles(each)) for each in smiles]
    text = "#FPS1\n#num_bits=167\n" + "".join(
        f"{DataStructs.BitVectToFPSText(x)}\t{name}\n"
        for x, name in zip(prints, smiles, strict=True)
    )
    assert parse(text, "jaccard").rows == [set(x.GetOnBits()) for x in prints]
    codes = parse(text).rows
    assert np.array_equal(codes, np.packbits([list(x) for x in prints], axis=1, bitorder="little"))
    ids, distances = ra.Index(codes, "tanimoto").nearest(codes[0], 4)
    similar = np.array(DataStructs.BulkTanimotoSimilarity(prints[0], prints))
    np.testing.assert_allclose(distances[0], 1 - similar[ids[0]], atol=1e-15)
