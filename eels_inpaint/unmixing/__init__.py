"""SISAL and VCA, as estimators for HyperSpy's ``signal.decomposition(algorithm=...)``."""

from ._estimators import SISAL, VCA

__all__ = ["SISAL", "VCA"]
