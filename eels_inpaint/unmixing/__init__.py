"""Geometric unmixing, as estimators for ``signal.decomposition(algorithm=...)``."""

from ._estimators import SISAL, VCA

__all__ = ["SISAL", "VCA"]
