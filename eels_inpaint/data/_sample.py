"""Simulate a spectrum-image by the linear mixing model.

    y(x, E) = Σₖ aₖ(x) mₖ(E) + noise,   SNR = 10 log₁₀(mean(y²) / variance of the noise).

`_materials.py` has the abundances a and the spectra m.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import hyperspy.api as hs
import numpy as np
from dask.delayed import delayed
from exspy.signals import EELSSpectrum, LazyEELSSpectrum

from .._io.acquisition import Acquisition
from .._io.layouts.visit_lists import VisitList
from .._io.sampling_spec import SamplingSpec
from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.instrument.simulation import Flaws, damaged, detected, draw_corrections, reading_matrix
from .._utils.limits import MAX_CHANNELS, require_memory
from .._utils.threads import slices
from .._utils.types import Array
from ..scans import Scan, uniform
from ..scans._scan import grid_shape
from ..signals import PartialEELSSpectrum
from . import _materials

_FIELD_NM = 200.0
_HAADF_BRIGHTNESS = (1.0, 1.25, 1.5, 3.0)  # of each material
_HAADF_NOISE = 0.02
_VALUES_IN_A_BAND = 2_000_000  # a cube is made in bands of rows, which are a lazy one's chunks


@dataclass(frozen=True, repr=False)
class Sample:
    """A simulated full scan and the truth behind it, as ``sample`` returns them.

    Attributes
    ----------
    noisy : EELSSpectrum
        The full scan, with noise.
    truth : EELSSpectrum
        The same scan without noise.
    endmembers : EELSSpectrum
        The spectra of the four materials, with the shape (4, channels).
    abundances : signal
        The fraction of each material at each pixel, with the shape (4, y, x).
    haadf : signal
        A noisy image of the same field, to use as a guide.
    names : tuple of str
        The names of the four materials.
    percent : dict of signals, or None
        The true atomic per cent of each element, by its symbol. It is None unless the sample was made with
        ``calculated=True``.
    """

    noisy: Any
    truth: Any
    endmembers: Any
    abundances: Any
    haadf: Any
    names: tuple[str, ...]
    _noise: tuple[str, float] = ("gaussian", 0.0)  # its kind and variance
    percent: dict[str, Any] | None = None

    def measure(
        self,
        ratio: float | None = None,
        *,
        scan: Any = None,
        mask: Any = None,
        flaws: Flaws | None = None,
        random_state: int | None = 0,
    ) -> PartialEELSSpectrum:
        """Simulate a sparse scan of the sample.

        The spectra are normally taken from ``noisy``. With ``flaws``, or with a ``Scan`` between the pixel
        centres, each measurement is simulated afresh. A mask is then scanned row by row, and a ``ratio``
        alone in random order.

        Parameters
        ----------
        ratio : float, optional
            The fraction of the grid to measure. It is the first part of ``scan``, or else a random choice.
        scan : Scan, array or path, optional
            The probe positions, in the order of measurement.
        mask : array, signal or path, optional
            True at the pixels to measure, in (y, x) order.
        flaws : Flaws, optional
            The artefacts of the simulated instrument. By default it has none.
        random_state : int, default 0
            The seed of every random choice.

        Returns
        -------
        PartialEELSSpectrum
            The scan, with NaN in the gaps.
        """
        if flaws is None and not (isinstance(scan, Scan) and scan.coordinates.dtype.kind == "f"):
            return PartialEELSSpectrum.from_signal(
                self.noisy, ratio=ratio, scan=scan, mask=mask, random_state=random_state
            )
        flaws = flaws or Flaws()
        if not isinstance(flaws, Flaws):
            raise TypeError(
                f"`flaws` is an `eels_inpaint.data.Flaws`, such as `Flaws.typical()`; not {flaws!r}."
            )
        path = self._choose_path(ratio, scan, mask, random_state)
        plane = (1, *self.truth.data.shape[:-1])[-2:]
        scan_path = ScanPath(plane, path.coordinates[:, ::-1].astype(float), np.arange(len(path)))

        rng = np.random.default_rng(random_state)
        artefacts = draw_corrections(flaws, len(path), rng)
        abundances = (
            reading_matrix(artefacts, scan_path) @ self.abundances.data.reshape(len(self.names), -1).T
        )
        spectra = damaged(abundances @ self.endmembers.data, flaws, artefacts, scan_path)
        spectra = detected(spectra, artefacts, scan_path)
        spectra = _with_noise(spectra, *self._noise, rng)
        return Acquisition.of(self.noisy, path.mask).holding(VisitList(spectra, scan_path)).as_partial()

    def _choose_path(self, ratio: Any, scan: Any, mask: Any, random_state: int | None) -> Scan:
        grid = self.truth.data.shape[:-1]
        mask, positions = SamplingSpec(mask, scan).read()
        if positions is not None:
            path = positions.on_grid(grid)
        elif mask is not None:
            path = Scan(grid, np.flatnonzero(self.measure(mask=mask).sampling_mask))
        else:
            return uniform(grid, ratio, random_state=random_state)
        return path if ratio is None else path.truncated(ratio)

    def __repr__(self) -> str:
        return f"<Sample of shape {self.truth.data.shape}: {', '.join(self.names)}>"


def sample(
    shape: Sequence[int] = (100, 100),
    n_channels: int = 1000,
    *,
    snr: float | None = 25.0,
    noise: str = "gaussian",
    calculated: bool = False,
    lazy: bool = False,
    random_state: int | None = 0,
) -> Sample:
    """Simulate a spectrum image of cells and a fibre in resin, with calcified grains.

    The field is 200 nm along its longer side. The spectra run from 200 to 700 eV, with the edges of C, Ca, N
    and O. Each is a linear mixture of four spectra, as the reconstruction methods assume, so results on this
    sample can be better than on real data.

    Parameters
    ----------
    shape : (ny, nx), or (n,) for a line scan, default (100, 100)
        The size of the grid, in pixels.
    n_channels : int, default 1000
        The number of energy channels.
    snr : float or None, default 25
        The signal-to-noise ratio in dB, or None for no noise.
    noise : {"gaussian", "poisson"}, default "gaussian"
        The kind of noise. With Poisson noise the data are counts, at the dose that gives ``snr``.
    calculated : bool, default False
        Whether to calculate the edges from cross-sections, so that the true composition is known. Otherwise
        the edges have only plausible shapes.
    lazy : bool, default False
        Whether to compute the data only when they are needed, for sizes beyond the memory.
    random_state : int, default 0
        The seed of every random choice.

    Returns
    -------
    Sample
        The noisy scan, and the truth behind it.
    """
    grid = grid_shape(shape)
    if noise not in ("gaussian", "poisson"):
        raise ValueError(f"`noise` is 'gaussian' or 'poisson', not {noise!r}.")
    if not isinstance(n_channels, int | np.integer) or not 2 <= n_channels <= MAX_CHANNELS:
        raise ValueError(f"`n_channels` is a whole number from 2 to {MAX_CHANNELS}, not {n_channels!r}.")
    if snr is not None and not -50 <= snr <= 120:
        raise ValueError(f"`snr` is in dB, from -50 to 120, or None for no noise; not {snr!r}.")
    if not lazy:
        require_memory(12.0 * np.prod(grid) * n_channels, "This sample", "Pass `lazy=True`.")
    energy = np.linspace(*_materials.ENERGY_RANGE, n_channels, endpoint=False)
    spectra = _materials.calculated_spectra(energy) if calculated else _materials.spectra(energy)
    maps = _materials.maps((grid[0], grid[1])) if len(grid) == 2 else _materials.maps((5, grid[0]))[:, 1]
    flat = maps.reshape(len(maps), -1)
    # The cube's mean square, from the two factors, so that a lazy cube need not be made.
    power = np.sum(flat @ flat.T * (spectra @ spectra.T)) / flat.shape[1] / n_channels
    variance = 0.0 if snr is None else power * 10 ** (-snr / 10)
    if noise == "poisson" and variance:
        # Counts have the variance of their mean, so this dose gives the same ratio.
        spectra *= np.mean(flat.mean(axis=1) @ spectra) / variance

    seeds = np.random.SeedSequence(random_state)
    bands = slices(grid[0], max(1, _VALUES_IN_A_BAND // (flat.shape[1] // grid[0] * n_channels)))

    def cube(variance: float) -> Any:
        parts = [
            da.from_delayed(
                delayed(_band)(maps[:, band], spectra, noise, variance, seed),
                (*maps[:, band].shape[1:], n_channels),
                np.float32,
            )
            for band, seed in zip(bands, seeds.spawn(len(bands)), strict=True)
        ]
        return da.concatenate(parts) if lazy else da.concatenate(parts).compute(scheduler="threads")

    field = [
        {"name": name, "size": size, "scale": _FIELD_NM / max(grid), "units": "nm"}
        for name, size in zip("yx"[-len(grid) :], grid, strict=True)
    ]
    loss = {
        "name": "Energy loss",
        "size": n_channels,
        "scale": energy[1] - energy[0],
        "offset": energy[0],
        "units": "eV",
    }
    material = {"name": "material", "size": len(spectra)}
    eels = LazyEELSSpectrum if lazy else EELSSpectrum
    image = hs.signals.Signal2D if len(grid) == 2 else hs.signals.Signal1D
    haadf = np.tensordot(_HAADF_BRIGHTNESS, maps, 1)
    haadf += _HAADF_NOISE * np.random.default_rng(seeds.spawn(1)[0]).standard_normal(grid)
    noisy = _signal(eels, cube(variance), field, [loss], "Simulated sample")
    percent = None
    if calculated:
        percent = {
            name: _signal(image, values, [], field, f"True {name}")
            for name, values in _materials.atomic_percent(maps).items()
        }
        noisy.metadata.set_item("Sample.elements", list(percent))
    return Sample(
        noisy,
        _signal(eels, cube(0.0), field, [loss], "Simulated sample, without noise"),
        _signal(EELSSpectrum, spectra, [material], [loss], "True endmembers"),
        _signal(image, maps, [material], field, "True abundances"),
        _signal(image, haadf, [], field, "Simulated HAADF"),
        _materials.NAMES,
        (noise, variance),
        percent,
    )


def _band(maps: Array, spectra: Array, noise: str, variance: float, seed: np.random.SeedSequence) -> Array:
    return _with_noise(np.tensordot(maps, spectra, (0, 0)), noise, variance, np.random.default_rng(seed))


def _with_noise(clean: Array, noise: str, variance: float, rng: np.random.Generator) -> Array:
    if variance and noise == "poisson":
        clean = rng.poisson(clean.clip(0))
    elif variance:
        clean += np.sqrt(variance) * rng.standard_normal(clean.shape, np.float32)
    return clean.astype(np.float32)


def _signal(kind: Any, data: Any, navigation: list[Any], signal: list[Any], title: str) -> Any:
    axes = [{**axis, "navigate": True} for axis in navigation] + [
        {**axis, "navigate": False} for axis in signal
    ]
    result = kind(data, axes=axes, metadata={"General": {"title": title}})
    if isinstance(result, EELSSpectrum):
        result.metadata.Signal.quantity = "Intensity"
        result.set_microscope_parameters(**_materials.MICROSCOPE)
    return result
