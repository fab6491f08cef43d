"""A fit as core-loss spectra: its usable channels, and the regions that show what it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._chemistry.channels import sound_channels
from .._chemistry.cross_sections.onsets import all_shells
from .._chemistry.edges.naming import Candidate
from .._chemistry.edges.search import candidates
from .._chemistry.regions import telling_regions
from .._model.factors import Factors
from .._reading.template import axis_units
from .._support.types import Array
from .._support.units import ELECTRONVOLTS
from .contents import Contents
from .windows import require_calibration

LEAST_CHANNELS = 16
_FIRST_LOSS = 40.0  # eV. Below it lie plasmons, and no power law
_BANDS = 64


@dataclass(frozen=True)
class CoreLoss:
    energies: Array  # of all channels, in eV
    usable: Array  # (channels,) sound, and past the plasmons
    regions: Array  # (regions, pixels) shares; the first is the whole field
    spectra: Array  # (regions, channels)
    noise: Array  # (regions, channels) their deviations; 0 where the method has no model of the noise

    @cached_property
    def candidates(self) -> list[Candidate]:
        usable = self.usable
        return candidates(self.energies[usable], self.spectra[:, usable], self.noise[:, usable], all_shells())


def core_loss(contents: Contents) -> CoreLoss:
    energies, mean = energy_losses(contents, "Finding elements"), contents.mean_spectrum
    usable = np.zeros(len(energies), bool)
    past = np.flatnonzero(energies >= _FIRST_LOSS)
    if len(past) < LEAST_CHANNELS:
        raise ValueError(
            f"Finding elements needs core-loss spectra, but this axis ends at {energies[-1]:g} eV. Use the "
            "fit of the core-loss signal."
        )
    sound = sound_channels(mean[past])
    usable[past[sound.start if past[0] == 0 else 0 : sound.stop]] = True
    regions = regions_in(contents, usable)
    return CoreLoss(energies, usable, regions, contents.cube.means(regions), region_noise(contents, regions))


def regions_in(contents: Contents, usable: Array) -> Array:
    """Shares of the pixels: the whole field, and the parts that differ most in these channels."""
    mean = contents.mean_spectrum
    bands = np.zeros((min(_BANDS, usable.sum()), len(mean)))
    for band, channels in zip(bands, np.array_split(np.flatnonzero(usable), len(bands)), strict=True):
        band[channels] = (np.abs(mean[channels]).mean() + 0.01 * np.abs(mean[usable]).mean() or 1) ** -0.5
    return telling_regions(contents.cube.sums(bands))


def region_noise(contents: Contents, regions: Array) -> Array:
    """The noise that the measured spectra leave in the mean spectrum of each region."""
    cube = contents.cube
    if not isinstance(cube, Factors):
        return np.zeros((len(regions), cube.spectra.shape[1]))
    measured, means = cube.coefficients[contents.mask.ravel()], regions @ cube.coefficients
    sizes = np.abs(measured).max(axis=0)
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv((measured / sizes).T @ (measured / sizes), hermitian=True)
    leverage = np.sum(means / sizes @ inverse * means / sizes, axis=1)
    return np.outer(np.sqrt(leverage), contents.record["noise_std"])


def energy_losses(contents: Contents, what: str) -> Array:
    template = contents.template
    require_calibration(template, what)
    assert template.energy is not None
    energies, units = template.energy_losses, axis_units(template.energy)
    if energies is None or units not in ("", *ELECTRONVOLTS):
        raise ValueError(
            f"{what} looks for EELS edges on an axis in eV, but these data are "
            f"{template.full_type or 'spectra'} in {units or 'no unit'}. Use `map` with a window on each "
            "side of a line as the `background`."
        )
    if len(energies) < LEAST_CHANNELS or not np.allclose(
        np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3
    ):
        raise ValueError(f"{what} needs {LEAST_CHANNELS} or more evenly spaced channels, in rising energy.")
    return energies
