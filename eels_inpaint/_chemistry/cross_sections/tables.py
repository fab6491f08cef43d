"""The microscope's settings, and the source of the cross-sections: our own atom, or one of exspy's."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from exspy.components import EELSCLEdge

from ..._support.types import Array
from .bethe import Microscope
from .shells import Shell, cross_section

PARAMETERS = {
    "beam_energy": "Acquisition_instrument.TEM.beam_energy",
    "convergence_angle": "Acquisition_instrument.TEM.convergence_angle",
    "collection_angle": "Acquisition_instrument.TEM.Detector.EELS.collection_angle",
}
CALCULATED = "calculated"
_TABLES = ("hydrogenic", "dft", "dirac", "Hartree-Slater")
_BEAM_ENERGIES = (5, 3000)  # keV
_APERTURES = (0.25, 500)  # mrad. Radians would be less


def microscope(metadata: Any, given: dict[str, float | None]) -> Microscope:
    """From the keywords, or else the metadata."""
    values = {
        name: metadata.get_item(key) if given[name] is None else given[name]
        for name, key in PARAMETERS.items()
    }
    if missing := [name for name, value in values.items() if value is None]:
        notes = "".join(
            f" {note}" for name in missing if (note := metadata.get_item(f"{PARAMETERS[name]}_note"))
        )
        raise ValueError(
            f"The cross-sections need {' and '.join(f'`{name}`' for name in missing)}, which the metadata "
            f"lack. Give the beam energy in keV, and the semi-angles in mrad.{notes}"
        )
    for (name, value), (low, high) in zip(
        values.items(), (_BEAM_ENERGIES, (0, _APERTURES[1]), _APERTURES), strict=True
    ):
        if not isinstance(value, int | float | np.number) or not low <= value <= high:
            raise ValueError(
                f"`{name}` is {value!r}, but must be a number of "
                f"{'keV' if name == 'beam_energy' else 'mrad'} from {low:g} to {high:g}. Check its unit."
            )
    return Microscope(*np.array(list(values.values()), float).tolist())


class CrossSections(NamedTuple):
    name: str
    path: str | None
    microscope: Microscope

    @classmethod
    def named(
        cls, name: str | None, path: str | os.PathLike[str] | None, microscope: Microscope
    ) -> "CrossSections":
        if name is not None and name not in _TABLES:
            raise ValueError(f"`GOS` is one of {', '.join(_TABLES)}, or None for our own; not {name!r}.")
        if path is None:
            return cls(name or CALCULATED, None, microscope)
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no file {path} of cross-sections.")
        return cls(name or "dft", os.fspath(path), microscope)

    def covers(self, shell: Shell) -> bool:
        """exspy's hydrogenic L edges end at Kr, and fail where its table has L2 and L3 as one."""
        hydrogenic = shell.name == "K" or (shell.name == "L3" and 13 <= shell.number <= 36)
        return self.name == CALCULATED or (hydrogenic if self.name == "hydrogenic" else shell.major)

    def sections(self, shells: Sequence[Shell], losses: Array) -> tuple[Array, Array, bool]:
        """The continuum and the white lines of these shells together, in barns for each eV."""
        if self.name == CALCULATED:
            continuum, lines = np.sum(
                [cross_section(shell, losses, self.microscope) for shell in shells], axis=0
            )
            return continuum, lines, True
        parts = [(shell, name) for shell in shells for name in shell.names]
        # One hydrogenic cross-section stands for a whole shell.
        total = sum(self._exspys(*part, losses) for part in parts[: 1 if self.name == "hydrogenic" else None])
        return np.asarray(total), np.zeros(len(losses)), False

    def _exspys(self, shell: Shell, name: str, losses: Array) -> Array:
        try:
            component = EELSCLEdge(f"{shell.element}_{name}", GOS=self.name, gos_file_path=self.path)
        except (ValueError, KeyError, OSError) as error:
            if not shell.major:
                return np.zeros(len(losses))  # tables lack many minor edges
            raise ValueError(
                f"exspy could not give the {self.name} cross-section of {shell.element} {name}: {error}. "
                "Leave `GOS` out, to have it calculated."
            ) from error
        beam_energy, convergence, collection = self.microscope
        # exspy divides by the convergence angle.
        component.set_microscope_parameters(
            beam_energy, max(convergence, 1e-3), collection, losses[1] - losses[0]
        )
        return component.function(losses)
