"""Reconstruct sparse STEM-EELS scans, denoise full ones, and map phases, elements and bonding."""

import lazy_loader

__version__ = "0.5.0"

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
