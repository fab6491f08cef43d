"""The edges that a fit's spectra show."""

from typing import TYPE_CHECKING, Any, NamedTuple

from .._chemistry.edges.core_loss import CoreLoss
from .._chemistry.edges.naming import identify
from .._chemistry.edges.notes import axis_note, doubts, unnamed
from .._support.summaries import Summarised
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Edge(NamedTuple):
    """An edge that the data show.

    Attributes
    ----------
    element, shell : str
        Such as "Ti" and "L3".
    onset : float
        In eV, on the data's axis.
    significance : float
        In deviations, in the part of the map that shows it best.
    """

    element: str
    shell: str
    onset: float
    significance: float

    def __str__(self) -> str:
        return f"{self.element} {self.shell} at {self.onset:.1f} eV, {self.significance:.0f} deviations"


class Edges(Summarised, Tabular, list[Edge]):
    """The result of `Fit.edges`: a list in rising energy, which prints as a table.

    Attributes
    ----------
    offset, scale : float
        An onset that is tabulated at E eV lies at ``offset + scale * E`` on the data's axis.
    notes : tuple of str
        What else was seen, and which names are in doubt.
    """

    def __init__(self, spectra: CoreLoss) -> None:
        identification = identify(spectra.candidates)
        super().__init__(
            Edge(shell.element, shell.name, onset, significance)
            for shell, onset, significance, _ in identification.edges
            if shell is not None
        )
        self.offset, self.scale = identification.offset, identification.scale
        self.notes = (*doubts(identification), *unnamed(identification))
        self._spectra, self._axis = spectra, axis_note(identification)

    def plot(self) -> "Figure":
        """Mark them on the mean spectrum, and on those of the parts of the map that differ most.

        Returns
        -------
        Figure
        """
        from ..plotting._chemistry import edges_figure

        return edges_figure(self)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        return ["element", "shell", "onset (eV)", "significance"], [list(edge) for edge in self]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [
            (f"{e.element} {e.shell}", f"at {e.onset:.1f} eV, {e.significance:.0f} deviations") for e in self
        ]
        if self:
            rows.append(("energy axis", self._axis))
        return "Edges" if self else "No edge was found", rows + [("note", text) for text in self.notes]
