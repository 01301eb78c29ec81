"""The statement of what is proved."""

import math
from dataclasses import dataclass

__all__ = ["Certificate"]


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """What is proved of an index, for the parameters in use.

    | `kind` | Every answer is right... |
    |---|---|
    | "deterministic" | always |
    | "for-all" | on all queries at once, except with probability `delta` |
    | "adaptive" | on `max_queries` queries, each chosen after the last answer, likewise |
    | "oblivious" | on `max_queries` queries, if no query or update uses an answer, likewise |

    `max_queries` is infinite for the first two. `proof` names the argument.
    """

    kind: str
    delta: float
    max_queries: float
    proof: str
    #: Further sentences: conditions, and promises about time.
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        chance = f"except with probability at most {rounded_up(self.delta)}"
        queries = "1 query" if self.max_queries == 1 else f"{self.max_queries:,} queries"
        claim = {
            "deterministic": "Every answer is right, however the queries are chosen.",
            "for-all": f"Every possible query is answered right, {chance} over the secret.",
            "adaptive": f"All answers to {queries} are right, even if each is chosen "
            f"after seeing the earlier answers, {chance}.",
            "oblivious": f"All answers to {queries} are right, {chance}, provided that "
            "no query, add or remove depends on an earlier answer.",
        }[self.kind]
        head = f"{self.kind.capitalize()} certificate (proof: {self.proof})."
        return " ".join([head, claim, *self.notes])


INEXACT_NOTE = "That is for exact queries: with c above 1, only that factor is proved."
UNTIMED_NOTE = "It does not cover an adversary who times queries or reads the saved index."
MINHASH_NOTE = "MinHash's keyed hash is taken as random."
SEED_NOTE = "A seed was given, so this holds only while the seed stays secret."


def rounded_up(probability: float) -> str:
    """Three digits that are never below the bound that they stand for."""
    text = f"{probability:.3g}"
    if float(text) >= probability:
        return text
    return f"{float(text) + 10.0 ** (math.floor(math.log10(probability)) - 2):.3g}"
