"""Proved recall: a ledger that audits a secret random few of a fast search's answers."""

from ._ledger import Recall

__all__ = ["Recall"]
