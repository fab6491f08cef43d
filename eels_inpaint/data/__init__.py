"""A simulated sample with its ground truth, for learning, testing and planning."""

from .._instrument.simulation import Flaws
from ._sample import Sample, sample

__all__ = ["Flaws", "Sample", "sample"]
