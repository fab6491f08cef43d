"""The HyperSpy signal classes for sparse EELS scans."""

from ._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum

__all__ = ["LazyPartialEELSSpectrum", "PartialEELSSpectrum"]
