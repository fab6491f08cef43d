"""Figures with calibrated axes, scale bars and colour bars. Each function returns its figure."""

from ._diagnostics import convergence, eigenvalues, report, residuals
from ._maps import before_after, composite
from ._overlay import overlay
from ._scans import sampling

__all__ = [
    "before_after",
    "composite",
    "convergence",
    "eigenvalues",
    "overlay",
    "report",
    "residuals",
    "sampling",
]
