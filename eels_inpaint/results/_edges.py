"""The result of `Fit.edges`: the ionisation edges that a fit's spectra show."""

from typing import TYPE_CHECKING, Any, NamedTuple

from .._analysis.cross_sections.shells import Shell
from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.edge_detection.naming import (
    NamedEdge,
    describe_doubts,
    describe_onset_shift,
    describe_unnamed,
)
from .._utils.summaries import Summarised
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _EdgeFields(NamedTuple):
    element: str
    shell: str
    onset: float
    significance: float


class Edge(_EdgeFields):
    """An edge that the data show. It unpacks into its first four attributes.

    Attributes
    ----------
    element, shell : str
        Such as "Ti" and "L3".
    onset : float
        In eV, on the data's axis.
    significance : float
        In standard deviations, in the part of the map that shows it best.
    certain : bool
        Whether its element is there with a probability of 95 % or more, by all the edges together.
    rivals : tuple of str
        The other elements whose edge this may be, the likeliest first.
    """

    certain: bool = True
    rivals: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.element} {self.shell} {_describe(self)}"

    def _replace(self, **fields: Any) -> "Edge":
        # A named tuple would drop the two attributes that are not among its fields.
        edge = Edge(*super()._replace(**fields))
        edge.certain = self.certain
        edge.rivals = self.rivals
        return edge


def _public_edge(named: NamedEdge, shell: Shell) -> Edge:
    edge = Edge(shell.element, shell.name, named.onset, named.significance)
    edge.certain = named.certain
    edge.rivals = tuple(dict.fromkeys(rival.element for rival in named.rivals))
    return edge


def _describe(edge: Edge) -> str:
    text = f"at {edge.onset:.1f} eV, {edge.significance:.0f} σ"
    return text if edge.certain else f"{text}, in doubt"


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
        identification = spectra.identified()
        super().__init__(_public_edge(edge, edge.shell) for edge in identification.edges if edge.shell)
        self.offset = identification.offset
        self.scale = identification.scale
        self.notes = (*describe_doubts(identification, identification), *describe_unnamed(identification))
        self._spectra = spectra
        self._onset_shift = describe_onset_shift(identification)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Mark the edges on the mean spectrum, and on those of the parts of the map that differ most.

        Parameters
        ----------
        ax : Axes, optional
            Draw it there.

        Returns
        -------
        Figure
        """
        from ..plotting._chemistry import edges_figure

        return edges_figure(self, self._spectra, ax)

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        header = ["element", "shell", "onset (eV)", "significance", "certain", "rivals"]
        return header, [[*edge, edge.certain, " ".join(edge.rivals)] for edge in self]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [(f"{edge.element} {edge.shell}", _describe(edge)) for edge in self]
        if self:
            rows.append(("edge onsets", self._onset_shift))
        rows += [("note", text) for text in self.notes]
        return "Edges" if self else "No edge was found", rows
