"""Cross-sections from oscillator strengths, by Bethe's theory, for a convergent and relativistic beam."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from ..._utils.types import TINY, Array
from .oscillator_strengths import FREE_ENERGIES, HARTREE, MOMENTA, Strengths

_LIGHT = 137.035999  # in atomic units
_BARNS = 2.80028521e7  # in a square Bohr radius
_ANGLES = 200


class Microscope(NamedTuple):
    beam_energy: float  # keV
    convergence_angle: float  # mrad
    collection_angle: float


def continuum(strengths: Strengths, onset: float, losses: Array, microscope: Microscope) -> Array:
    """Barns for each eV, at these losses past the onset. Energies are in eV."""
    tabled = onset + FREE_ENERGIES * HARTREE
    sections = np.log(np.maximum(collected(strengths.continuum, tabled, microscope) / HARTREE, TINY))
    logs = np.log(np.maximum(losses, onset))
    end = np.log(tabled[-1])
    slope = (sections[-1] - sections[-2]) / np.log(tabled[-1] / tabled[-2])
    inside = interpolate.PchipInterpolator(np.log(tabled), sections)(np.minimum(logs, end))
    return np.exp(inside + min(slope, 0) * np.maximum(logs - end, 0))


def lines(strengths: Strengths, onset: float, microscope: Microscope) -> float:
    """Barns, into all empty bound states together: the white lines."""
    return float(collected(strengths.lines.sum(axis=0)[None], np.array([onset]), microscope)[0])


def collected(strengths: Array, losses: Array, microscope: Microscope) -> Array:
    """The integral over the aperture, in barns, of each row of `strengths` at its loss in eV."""
    kinetic, lost = 1e3 * microscope.beam_energy / HARTREE, losses[:, None] / HARTREE
    before, after = _momentum(kinetic), _momentum(np.maximum(kinetic - lost, 1e-3 * kinetic))
    speed = before / (1 + kinetic / _LIGHT**2)
    convergence, collection = 1e-3 * microscope.convergence_angle, 1e-3 * microscope.collection_angle

    # Even steps in ln q², in which the integrand is nearly flat.
    least = (before - after) ** 2
    span = np.log1p(4 * before * after * np.sin(min(convergence + collection, np.pi) / 2) ** 2 / least)
    squares = least * np.exp(span * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    angles = 2 * np.arcsin(np.sqrt((squares - least) / (4 * before * after)))
    values = np.array(
        [
            np.interp(np.log(square) / 2, np.log(MOMENTA), row, right=0)
            for square, row in zip(squares, strengths, strict=True)
        ]
    )
    # Fano's transverse term, which adds to small angles.
    photon = (lost / _LIGHT) ** 2
    transverse = (speed / _LIGHT) ** 2 * (squares - least) * photon / (squares - photon) ** 2
    integrand = values * (1 + transverse) * _share_collected(angles, convergence, collection)
    return _BARNS * 4 * np.pi / speed**2 * integrand.mean(axis=1) * span[:, 0]


def _momentum(kinetic: Array | float) -> Array:
    return np.sqrt(kinetic * (2 + kinetic / _LIGHT**2))


def unscattered_share(microscope: Microscope) -> float:
    """Of the beam itself, what passes the aperture."""
    return (microscope.collection_angle / max(microscope[1:])) ** 2


def _share_collected(angles: Array, convergence: float, collection: float) -> Array:
    """Of a beam that is deflected by these angles: the overlap of its disc with the aperture."""
    a, b = max(convergence, 1e-4 * collection), collection
    halves = [
        np.arccos(np.clip((angles**2 + radius**2 - other**2) / (2 * angles * radius), -1, 1))
        for radius, other in ((a, b), (b, a))
    ]
    lens = sum(radius**2 * (half - np.sin(2 * half) / 2) for radius, half in zip((a, b), halves, strict=True))
    return np.asarray(lens) / (np.pi * a**2)
