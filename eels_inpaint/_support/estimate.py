"""A value with its standard deviation."""

from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate(NamedTuple):
    """A value and its standard deviation, as signals. `std` is None for methods without error bars."""

    value: Any
    std: Any

    def plot(self) -> "Figure":
        """Show a map beside its error, or a spectrum with its 95 % interval."""
        from ..plotting._estimates import estimate_figure

        return estimate_figure(self)
