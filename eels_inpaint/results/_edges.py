"""The result of `Fit.edges`: the ionisation edges that a fit's spectra show."""

from typing import TYPE_CHECKING, Any, NamedTuple

from .._analysis.cross_sections.shells import Shell
from .._analysis.edge_detection.core_loss import CoreLoss, OnlyLowLoss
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
    """One ionisation edge in `Edges`. It unpacks as ``element, shell, onset, significance``.

    Attributes
    ----------
    element : str
        The symbol of the most probable element, such as ``"Ti"``.
    shell : str
        The name of the edge, such as ``"L3"``.
    onset : float
        The onset in eV, on the energy axis of the data.
    significance : float
        How far the edge stands above the noise, in standard deviations, in the part of the map that shows it
        best.
    certain : bool
        Whether the element is present with a probability of 95 % or more, judged from all the edges together,
        and adds counts above the background. Otherwise the edge is printed as "in doubt".
    rivals : tuple of str
        The symbols of other elements to which this edge may belong, with the most probable first.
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
    """The edges that `Fit.edges` found: a list of `Edge` in order of rising energy.

    It prints as a table, and saves as .csv.

    Attributes
    ----------
    offset : float
        The estimated offset of the energy axis in eV. An onset that is tabulated at E eV lies at
        ``offset + scale * E`` on the axis of the data. It includes any chemical shift that the edges share.
    scale : float
        The factor in that formula, which is 1 if the dispersion is right.
    notes : tuple of str
        Sentences on edges that are not certain, on edges that match no element, on steps in the detector's
        gain, and on an energy axis that is far off.
    """

    def __init__(self, spectra: CoreLoss) -> None:
        identification = spectra.identified()
        super().__init__(_public_edge(edge, edge.shell) for edge in identification.edges if edge.shell)
        self.offset = identification.offset
        self.scale = identification.scale
        self.notes = (*describe_doubts(identification, identification), *describe_unnamed(identification))
        if isinstance(spectra, OnlyLowLoss):
            end = spectra.cube.energies[-1]
            self.notes = (f"The energy axis ends at {end:g} eV, too early for an edge to be sought.",)
        self._spectra = spectra
        self._onset_shift = describe_onset_shift(identification)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Mark the edges on the mean spectrum, and on the spectra of the most distinct parts of the map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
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
