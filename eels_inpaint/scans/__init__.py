"""Make scan patterns, and read the files that hold scan paths and masks."""

from ._patterns import blue_noise, line_hop, uniform
from ._readers import load, load_mask
from ._scan import Scan

__all__ = ["Scan", "blue_noise", "line_hop", "load", "load_mask", "uniform"]
