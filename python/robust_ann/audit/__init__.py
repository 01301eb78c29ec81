"""Test a matcher, a sampler or a nearest-neighbour search, given as a Python callable."""

from ._plot import plot
from ._probe import probe
from ._recall import RecallReport, attack_recall
from ._report import ProbeReport, Run
from ._sampler import SamplerReport, check_sampler

__all__ = [
    "ProbeReport",
    "RecallReport",
    "Run",
    "SamplerReport",
    "attack_recall",
    "check_sampler",
    "plot",
    "probe",
]
