"""Keeps the module paths that pickles of earlier releases name.

A pickle finds each class by its module's path. So a module that moves gets a line here if it
defines anything public, or anything that a public object holds: such as a `RobustVote`'s parts.
An index needs none for its parts, since it is pickled as its file.
"""

import sys

from . import errors
from ._engine import keys
from ._inputs import arguments
from .algorithms._planning import accountant, schemes

sys.modules.update(
    {
        "robust_ann._arguments": arguments,
        "robust_ann._keys": keys,
        "robust_ann.integrations._cluster": errors,
        "robust_ann.integrations._shard": errors,
        "robust_ann.planning.accountant": accountant,
        "robust_ann.planning.schemes": schemes,
    }
)
