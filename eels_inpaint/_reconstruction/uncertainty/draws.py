"""An older name for `Factors.draw`."""

from ..factors import Factors

drawn = Factors.draw
