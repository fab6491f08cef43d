"""Which edges of an element lie on an energy axis, and their cross-sections, from exspy."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import exspy
import numpy as np
import pooch
from exspy.components import EELSCLEdge

from .._support.types import Array

PARAMETERS = {
    "beam_energy": "Acquisition_instrument.TEM.beam_energy",
    "convergence_angle": "Acquisition_instrument.TEM.convergence_angle",
    "collection_angle": "Acquisition_instrument.TEM.Detector.EELS.collection_angle",
}
_TABLES = ("hydrogenic", "dft", "dirac", "Hartree-Slater")
_LARGEST = 3000  # keV or mrad; more is in the wrong unit
_LEAST_ONSET = 50.0  # eV. Below it lie plasmons, and no power law


class Edge(NamedTuple):
    element: str
    shell: str
    onset: float  # eV
    major: bool


class Table(NamedTuple):
    name: str
    path: str | None = None


def microscope(metadata: Any, given: dict[str, float | None]) -> dict[str, float]:
    """The beam energy in keV and the semi-angles in mrad, from the keywords or else the metadata."""
    values = {
        name: metadata.get_item(key) if given[name] is None else given[name]
        for name, key in PARAMETERS.items()
    }
    if missing := [name for name, value in values.items() if value is None]:
        raise ValueError(
            f"The cross-sections need {' and '.join(f'`{name}`' for name in missing)}, which the metadata "
            "lack. Give the beam energy in keV, and the semi-angles in mrad."
        )
    checked = {}
    for name, value in values.items():
        checked[name] = float(value) if isinstance(value, int | float | np.number) else np.nan
        if not 0 <= checked[name] <= _LARGEST or (value == 0 and name != "convergence_angle"):
            raise ValueError(
                f"`{name}` is {value!r}, but must be a positive number in "
                f"{'keV' if name == 'beam_energy' else 'mrad'}."
            )
    return checked


def find_table(name: str | None, path: str | os.PathLike[str] | None) -> Table:
    """By default the best that is already on this machine. Nothing is downloaded unasked."""
    if name is not None and name not in _TABLES:
        raise ValueError(f"`GOS` is one of {', '.join(_TABLES)}; not {name!r}.")
    if path is not None and not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path} of cross-sections.")
    if name is not None or path is not None:
        return Table(name or "dft", None if path is None else os.fspath(path))
    for kind, pattern in (("dft", "*Segger_Guzzinati_Kohl*.gosh"), ("dirac", "*Dirac_GOS*.gosh")):
        if cached := sorted(Path(pooch.os_cache("pooch")).glob(pattern)):
            return Table(kind, str(cached[-1]))
    return Table(
        "Hartree-Slater"
        if any(Path(exspy.preferences.EELS.eels_gos_files_path).glob("*.K1"))
        else "hydrogenic"
    )


def all_edges(element: Any) -> list[Edge]:
    if not isinstance(element, str) or not element.isalpha() or element not in exspy.material.elements:
        hint = f" Did you mean {str(element).title()!r}?" * (
            str(element).isalpha() and str(element).title() in exspy.material.elements
        )
        raise ValueError(f"Unknown element {element!r}. Give symbols, such as ['C', 'N', 'O'].{hint}")
    shells = exspy.material.elements[element].Atomic_properties.get_item("Binding_energies")
    listed = {} if shells is None else shells.as_dictionary()
    edges = [
        Edge(element, shell, float(entry["onset_energy (eV)"]), entry["relevance"] == "Major")
        for shell, entry in listed.items()
        if not shell.endswith("a")
    ]
    return sorted(edges, key=lambda edge: edge.onset)


def edges_within(element: str, low: float, high: float, table: Table) -> list[Edge]:
    """Those of every shell whose first edge lies from `low` to `high` eV. It raises if none can be used."""
    edges, low = all_edges(element), max(low, _LEAST_ONSET)
    firsts = {edge.shell[0]: edge for edge in reversed(edges) if edge.major}
    shells = {letter for letter, edge in firsts.items() if low <= edge.onset <= high}
    usable = shells & set("KL") if table.name == "hydrogenic" else shells
    if shells and not usable:
        raise ValueError(
            f"{element} has only its {firsts[min(shells)].shell} edge in this range, and hydrogenic "
            "cross-sections cover K and L edges. Pass GOS='dft', which exspy downloads once; or use `map` "
            "with a background."
        )
    if not usable:
        listing = (
            ", ".join(f"{edge.shell} at {edge.onset:g} eV" for edge in reversed(firsts.values()))
            or "unknown to exspy"
        )
        raise ValueError(
            f"{element} has no edge that can be fitted from {low:g} to {high:g} eV. Its edges are {listing}."
        )
    return [edge for edge in edges if edge.shell[0] in usable and edge.onset <= high]


def cross_section(edges: list[Edge], energies: Array, table: Table, parameters: dict[str, float]) -> Array:
    """Of these edges together, in barns for each eV."""
    if table.name == "hydrogenic":
        # One hydrogenic cross-section stands for a whole shell.
        edges = list({edge.shell[0]: edge for edge in reversed(edges)}.values())
    total = np.zeros(len(energies))
    for edge in edges:
        try:
            component = EELSCLEdge(f"{edge.element}_{edge.shell}", GOS=table.name, gos_file_path=table.path)
        except ValueError:
            if edge.major:
                raise
            continue  # tables lack many minor edges
        # exspy divides by the convergence angle.
        convergence = max(parameters["convergence_angle"], 1e-3)
        component.set_microscope_parameters(
            parameters["beam_energy"],
            convergence,
            parameters["collection_angle"],
            float(np.abs(np.diff(energies)).mean()),
        )
        total += component.function(energies)
    return total


def edges_near(energy: float, reach: float) -> list[str]:
    """The first major edges of shells that start there, the lightest elements first."""
    names = []
    for element in sorted(
        exspy.material.elements.keys(), key=lambda name: exspy.material.elements[name].General_properties.Z
    ):
        firsts = {edge.shell[0]: edge for edge in reversed(all_edges(element)) if edge.major}
        names += [f"{element} {edge.shell}" for edge in firsts.values() if abs(edge.onset - energy) <= reach]
    return names
