"""Test a matcher or a sampler of your own, given as a Python callable."""

from ._plot import plot
from ._probe import probe
from ._report import ProbeReport, Run
from ._sampler import SamplerReport, check_sampler

__all__ = ["ProbeReport", "Run", "SamplerReport", "check_sampler", "plot", "probe"]
