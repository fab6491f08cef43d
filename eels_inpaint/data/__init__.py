"""A simulated sample with its ground truth, for learning, testing and planning."""

from ._sample import Sample, sample

__all__ = ["Sample", "sample"]
