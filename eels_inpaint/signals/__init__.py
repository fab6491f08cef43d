"""The signal classes that HyperSpy loads."""

from ._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum

__all__ = ["LazyPartialEELSSpectrum", "PartialEELSSpectrum"]
