"""A simulated sample with its ground truth, and public real files, for learning, testing and planning."""

from .._reconstruction.instrument.simulation import Flaws
from ._real import real
from ._sample import Sample, sample

__all__ = ["Flaws", "Sample", "real", "sample"]
