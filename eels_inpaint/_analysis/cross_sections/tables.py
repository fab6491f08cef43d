"""The source of the cross-sections: our own atom, or one of exspy's."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from exspy.components import EELSCLEdge

from ..._utils.types import Array
from .bethe import Microscope
from .shells import Shell, cross_section

CALCULATED = "calculated"
_TABLES = ("hydrogenic", "dft", "dirac", "Hartree-Slater")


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
