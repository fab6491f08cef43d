"""The built-in sample: cells and a fibre in resin, with calcified grains."""

import numpy as np
from scipy import special

from .._analysis.cross_sections.bethe import Microscope
from .._analysis.cross_sections.shells import cross_section, shells_of
from .._utils.types import Array

NAMES = ("resin", "cell", "fibre", "calcification")
ENERGY_RANGE = (200.0, 700.0)
MICROSCOPE = {"beam_energy": 100.0, "convergence_angle": 7.5, "collection_angle": 24.0}
#: Each element's atoms in each material, for the calculated edges.
ATOMS = {"C": (85, 62, 76, 22), "Ca": (0, 0, 0, 20), "N": (1, 17, 2, 0), "O": (14, 21, 30, 68)}


def spectra(energy: Array) -> Array:
    """One row for each material: a power-law background, and sketched C K, Ca L2,3, N K and O K edges."""

    def line(centre: float, width: float) -> Array:
        return np.exp(-0.5 * ((energy - centre) / width) ** 2)

    def edge(onset: float, width: float = 1.5) -> Array:
        return special.expit((energy - onset) / width) * (np.maximum(energy, onset) / onset) ** -3.2

    def background(exponent: float) -> Array:
        return (energy / ENERGY_RANGE[0]) ** -exponent

    calcium = 0.8 * line(349.3, 0.9) + line(352.6, 1.0) + 0.15 * edge(350)
    nitrogen = edge(401) + 0.9 * line(401, 1.2) + 0.7 * line(408, 4)
    oxygen = edge(532) + 0.9 * line(539, 4)
    return np.array(
        [
            0.50 * background(3.4)
            + 0.34 * edge(287)
            + 0.10 * line(285, 1.1)
            + 0.20 * line(294, 5)
            + 0.015 * oxygen,
            0.66 * background(3.1)
            + 0.27 * edge(288)
            + 0.10 * line(288, 1.2)
            + 0.11 * line(298, 6)
            + 0.06 * nitrogen
            + 0.025 * oxygen,
            0.58 * background(3.6)
            + 0.44 * edge(287)
            + 0.24 * line(285, 1.1)
            + 0.16 * line(301, 8)
            + 0.06 * oxygen,
            0.95 * background(2.9)
            + 0.09 * edge(289)
            + 0.12 * line(290, 1.1)
            + 0.45 * calcium
            + 0.09 * oxygen,
        ]
    )


def calculated_spectra(energy: Array) -> Array:
    """One row for each material, from `ATOMS` and calculated cross-sections, with some fine structure."""
    material = np.arange(len(NAMES))[:, None]
    edges = np.zeros((len(NAMES), len(energy)))
    for element, atoms in ATOMS.items():
        shells = [shell for shell in shells_of(element) if ENERGY_RANGE[0] < shell.onset < ENERGY_RANGE[1]]
        edge = np.sum(
            [cross_section(shell, energy, Microscope(**MICROSCOPE)) for shell in shells], axis=(0, 1)
        )
        above = energy - shells[0].onset
        peaks = (0.6 + 0.3 * material) * np.exp(-0.5 * ((above - 2 - material) / 1.2) ** 2) * edge
        near = edge * (np.abs(above - 5) < 5)
        peaks -= peaks.sum(axis=1, keepdims=True) * near / (near.sum() or 1)  # bonding only moves counts
        edges += np.array(atoms)[:, None] * (edge + peaks)
    heights, exponents = np.array([[0.50, 0.66, 0.58, 0.95], [3.4, 3.1, 3.6, 2.9]])[..., None]
    return heights * (energy / ENERGY_RANGE[0]) ** -exponents + 0.6 * edges / (edges.max() or 1)


def atomic_percent(maps: Array) -> dict[str, Array]:
    atoms = np.tensordot(list(ATOMS.values()), maps, 1)
    return dict(zip(ATOMS, 100 * atoms / atoms.sum(axis=0), strict=True))


def maps(shape: tuple[int, int]) -> Array:
    """Abundances of shape (materials, ny, nx), positive and summing to one."""
    y, x = np.meshgrid(*((np.arange(size) + 0.5) / size for size in shape), indexing="ij")

    def inside(depth: Array) -> Array:
        return special.expit(depth / 0.007)

    def blob(cy: float, cx: float, radius: float, lobes: int = 0) -> Array:
        outline = radius * (1 + 0.09 * np.sin(lobes * np.arctan2(y - cy, x - cx) + 7 * cx))
        return inside(outline - np.hypot(y - cy, x - cx))

    cell = np.maximum(blob(0.36, 0.34, 0.25, 3), blob(0.74, 0.78, 0.17, 2)) * (
        0.88 + 0.12 * np.cos(9 * x) * np.cos(7 * y)
    )
    fibre = inside(0.028 - np.abs(y - 0.88 + 0.72 * x - 0.06 * np.sin(8 * x)) * 0.8)
    grains = (
        (0.30, 0.28, 0.075),
        (0.14, 0.66, 0.055),
        (0.76, 0.80, 0.06),
        (0.87, 0.36, 0.07),
        (0.47, 0.90, 0.035),
    )
    result = np.ones((1, *shape))
    for layer in (cell, fibre, np.max([blob(*grain) for grain in grains], axis=0)):
        result = np.concatenate([result * (1 - layer), layer[None]])
    return result
