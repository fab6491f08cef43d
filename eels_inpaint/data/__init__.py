"""A simulated sample whose truth is known, and public files of real data, for learning and testing."""

from .._reconstruction.instrument.simulation import Flaws
from ._real import real
from ._sample import Sample, sample

__all__ = ["Flaws", "Sample", "real", "sample"]
