"""Record a sparse scan live on a microscope."""

from ._acquire import acquire
from ._nion import NionSwift

__all__ = ["NionSwift", "acquire"]
