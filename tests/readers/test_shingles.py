"""The core's shingles, against plain Python."""

import io
import sys
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robust_ann.readers import ReadError, read, read_chunks, shingles

PIECES = [*"ab! \n\xa0\x1c\0e\u0301\u4e16\U0001f600", "a-long-word"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


def runs(units, size):
    return (
        {units[at : at + size] for at in range(max(1, len(units) - size + 1))} if units else set()
    )


def words_of(text):
    return tuple(unicodedata.normalize("NFC", text).split())


@settings(derandomize=True, deadline=None)
@given(TEXTS, st.sampled_from([1, 2, 4, 9, 10**30]))
def test_characters(text, size):
    assert shingles(text, size) == runs(" ".join(words_of(text)), size)


def test_white_space_is_pythons():
    every = "x".join(chr(code) for code in range(sys.maxunicode + 1) if code >> 11 != 0x1B)
    assert shingles(every, 1) == set(" ".join(words_of(every)))


@settings(derandomize=True, deadline=None)
@given(TEXTS, st.integers(1, 4), st.sampled_from(["scripts", "spaces"]))
def test_each_run_of_words_has_a_hash_of_its_own(text, size, breaks):
    words = words_of(text.replace("\u4e16", " \u4e16 ") if breaks == "scripts" else text)
    each = [shingles(" ".join(x), words=size, word_breaks="spaces") for x in runs(words, size)]
    assert shingles(text, words=size, word_breaks=breaks) == set().union(*each)
    assert len(set().union(*each)) == len(each)


def test_the_hashes_never_change():
    """Saved indexes hold them."""
    assert shingles("to be or", words=2) == {1044799058105602042, 311484602946445981}


def test_the_readers_make_the_same_sets():
    batch = read(
        io.StringIO('"to  be or not"\n["be", 5]\n'), "jaccard", format="jsonl", shingle_words=2
    )
    assert batch.rows == [shingles("to be or not", words=2), {"be", 5}]
    assert batch.reading.content == "2-word shingles"


def test_a_batch_of_long_texts_has_few_rows():
    chunks = read_chunks(io.StringIO(("x" * 3_000_000 + "\n") * 4), "jaccard", shingle_words=1)
    assert [len(chunk) for chunk in chunks] == [3, 1]


def test_mistakes():
    with pytest.raises(ValueError, match="not both"):
        shingles("text", 3, words=2)
    with pytest.raises(ValueError, match="at least 1, not 0"):
        shingles("text", words=0)
    with pytest.raises(ReadError, match=r"--shingle-size.*--shingle-words.*not both"):
        read(io.StringIO("text"), "jaccard", shingle_size=3, shingle_words=2)
