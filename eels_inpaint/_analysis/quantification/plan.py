"""Which edges a fit of the elements has to model, where they lie, and with which cross-sections."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._utils.types import Array
from ..cross_sections.shells import LEAST_ONSET, Shell, shells_of
from ..cross_sections.tables import CrossSections
from ..edge_detection.naming import Identification
from .model import LEAST_BEFORE
from .segment import BEFORE_ONSET, EdgeShape, FineStructure

_LEAST_AFTER = 10.0  # eV past an onset


class ModelledEdge(NamedTuple):
    edge: EdgeShape
    element: str | None  # None for an edge that matches none
    seen: bool
    uncertainty: float  # of its cross-section


class EdgePlan:
    def __init__(
        self, energies: Array, usable: Array, identification: Identification, channel_width: float
    ) -> None:
        self._channel_width, self.gain_steps = channel_width, identification.gain_steps
        self._energies, self._identification = energies, identification
        self._seen = {edge.shell: edge.onset for edge in identification.edges if edge.shell}
        inside, step = energies[usable], energies[1] - energies[0]
        self.low = inside[min(LEAST_BEFORE - 1, len(inside) - 1)] + max(BEFORE_ONSET, step)
        self.high = inside[-1] - max(_LEAST_AFTER, LEAST_BEFORE * step)
        # An edge too near the end to be fitted is cut off.
        late = [edge.onset for edge in identification.edges if self.high < edge.onset <= inside[-1]]
        self.usable = usable & (energies < min(late, default=np.inf) - BEFORE_ONSET / 2)
        self._end = inside[-1]

    def onset(self, shell: Shell) -> float:
        """On the data's axis."""
        return self._seen.get(shell, self._identification.offset + self._identification.scale * shell.onset)

    def families(self, element: str) -> list[list[Shell]]:
        """The subshells of each shell, such as L, that starts in the range. The best comes first."""
        families = []
        for _, shells in groupby(
            sorted(shells_of(element), key=lambda s: (s.subshell[0], s.onset)), lambda s: s.subshell[0]
        ):
            inside = [s for s in shells if self.low <= self.onset(s) <= self._end and s.onset >= LEAST_ONSET]
            while inside and not (inside[0].major or inside[0] in self._seen):
                del inside[0]
            if inside and self.onset(inside[0]) <= self.high:
                families.append(inside)
        return sorted(
            families,
            key=lambda family: (not family[0].major, family[0] not in self._seen, family[0].uncertainty),
        )

    def best_family(self, element: str, table: CrossSections) -> list[Shell]:
        families = [family for family in self.families(element) if family[0].major]
        if covered := [family for family in families if table.covers(family[0])]:
            return covered[0]
        if families:
            raise ValueError(
                f"{element} has only its {families[0][0].name} edge in this range, and exspy's hydrogenic "
                "cross-sections cover K and L edges, but not this one. Leave `GOS` out, to have it "
                "calculated."
            )
        major = (shell for shell in reversed(shells_of(element)) if shell.major)
        listing = ", ".join(f"{shell.name} at {shell.onset:g} eV" for shell in major) or "not tabulated"
        raise ValueError(
            f"{element} has no edge that can be fitted from {max(self.low, LEAST_ONSET):.0f} to "
            f"{self.high:.0f} eV. Its edges are {listing}."
        )

    def modelled(self, family: list[Shell], table: CrossSections) -> ModelledEdge:
        first, scale = family[0], self._identification.scale
        shift = self.onset(first) - scale * first.onset
        continuum, lines = table.evaluate(family, (self._energies - shift) / scale)
        structures, width = [], self._channel_width / scale
        for shell in family:
            if shell.major or shell in self._seen:
                onsets = [shift + scale * onset for onset in shell.onsets]
                apart = onsets[-1] - onsets[0] > 30  # then each part has a fine structure of its own
                for onset, last in zip(onsets, onsets, strict=True) if apart else [(onsets[0], onsets[-1])]:
                    structures.append(
                        FineStructure(onset, last, shell.name == "K", shell != first and not shell.major)
                    )
        edge = EdgeShape(
            f"{first.element} {first.name}",
            tuple(structures),
            width * continuum,
            width * lines,
            table.has_white_lines,
        )
        return ModelledEdge(edge, first.element, first in self._seen, first.uncertainty)

    @property
    def has_named_edges(self) -> bool:
        return bool(self._seen)

    @property
    def seen_elements(self) -> list[str]:
        """Those that are certain."""
        certain = (edge.shell for edge in self._identification.edges if edge.certain)
        return list(dict.fromkeys(shell.element for shell in certain if shell and shell.major))

    def others(self, measured: list[list[Shell]], table: CrossSections) -> list[ModelledEdge]:
        """The edges that are seen, but that no element is measured by."""
        elements = dict.fromkeys(shell.element for shell in self._seen)
        seen = (
            family
            for element in elements
            for family in self.families(element)
            if set(family) & set(self._seen)
        )
        return [self.modelled(family, table) for family in seen if family not in measured] + self._unknown()

    def _unknown(self) -> list[ModelledEdge]:
        onsets = [
            edge.onset
            for edge in self._identification.edges
            if edge.shell is None and self.low <= edge.onset <= self.high
        ]
        modelled = []
        for onset in onsets:
            tail = (self._energies >= onset) * np.maximum(self._energies / onset, 1) ** -2.5
            edge = EdgeShape(
                f"unknown at {onset:.0f} eV", (FineStructure(onset, onset, False),), tail, 0 * tail
            )
            modelled.append(ModelledEdge(edge, None, True, np.inf))
        return modelled
