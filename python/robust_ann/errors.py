"""The library's own exceptions. Bad arguments raise the built-in ones."""

__all__ = ["BudgetExhausted", "IndexFileError"]


class IndexFileError(ValueError):
    """A file or pickle is empty, truncated, damaged, of a later format, or not an index."""


class BudgetExhausted(RuntimeError):
    """The queries that the certificate covers are used up; `rekey()` renews them."""


# Public as `robust_ann.integrations.dask.ShardError`.
class ShardError(RuntimeError):
    """A shard is lost or has changed, so the answer would not be complete."""
