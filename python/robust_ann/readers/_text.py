"""Text as sets of character shingles."""

import unicodedata


def normalize(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def shingles(text: str, size: int = 4) -> set[str]:
    """Return the runs of `size` characters in `text`, as the readers make them for Jaccard.

    Accents are composed (NFC), the ends trimmed, and each run of white space made one space.
    Case is kept. A text shorter than `size` is its own only shingle; a blank one has none.
    """
    if size < 1:
        raise ValueError(f"the shingle size must be at least 1, not {size}")
    text = normalize(text)
    if not text:
        return set()
    return {text[start : start + size] for start in range(max(1, len(text) - size + 1))}
