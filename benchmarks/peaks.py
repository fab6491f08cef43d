"""Fit three overlapping Gaussians in every pixel: `Fit.peaks` beside HyperSpy's `multifit`.

    python benchmarks/peaks.py [--side 256] [--multifit-pixels 256]

Both fit the same denoised cube. `multifit` is timed on a sample of the pixels, and its time is scaled to all.
Times are processor seconds, and include the error bars. "Misses" is the fraction of positions and widths
whose 95 % interval misses the truth.
"""

import argparse
import time
import warnings

import exspy
import hyperspy.api as hs
import numpy as np
from scipy import stats

import eels_inpaint as ei

STEP = 0.25
ENERGIES = np.arange(495, 555, STEP)
WINDOW, BACKGROUND, GUESSES = (524, 550), (497, 522), [529, 536, 542]
FWHM_PER_STD = 2.35482


def simulate(side, seed=2000):
    """An oxygen edge, and its true (position, width, area) of shape (3, peaks, y, x)."""
    y, x = np.indices((side, side)) / (side - 1)
    wave = np.sin(5 * x) * np.cos(4 * y)
    positions = [529.6 + 0.4 * wave, 535.8 + 0.3 * x, 542.2 - 0.4 * y]
    widths = [2.1 + 0.2 * y, 4.3 + 0.5 * wave, 5.0 + 0 * x]
    areas = [5000 * (1 + 0.5 * wave), 16000 + 0 * x, 20000 + 4000 * x]
    truth = np.array([positions, widths, areas])
    expected = 600 * (ENERGIES / 500) ** -3
    for position, width, area in truth.transpose(1, 0, 2, 3)[..., None]:
        expected = expected + area * STEP * stats.norm.pdf(ENERGIES, position, width / FWHM_PER_STD)
    signal = exspy.signals.EELSSpectrum(np.random.default_rng(seed).poisson(expected).astype(np.float32))
    signal.axes_manager[-1].offset = ENERGIES[0]
    signal.axes_manager[-1].scale = STEP
    signal.axes_manager[-1].units = "eV"
    return signal, truth


def by_peaks(fit):
    """(value and error, position and width, peaks, pixels)"""
    peaks = fit.peaks(GUESSES, WINDOW, background=BACKGROUND)
    found = [[[signal.data.ravel() for signal in peak[item]] for peak in peaks] for item in (0, 1)]
    return np.moveaxis(found, 2, 0)


def by_multifit(spectra):
    """(value and error, position and width, peaks, pixels) of a line of denoised spectra."""
    edges = spectra.remove_background(tuple(map(float, BACKGROUND)), show_progressbar=False)
    edges = edges.isig[float(WINDOW[0]) : float(WINDOW[1])]
    model = edges.create_model()
    model.extend([hs.model.components1D.Gaussian(A=1e4, sigma=1.5, centre=guess) for guess in GUESSES])
    model.multifit(show_progressbar=False)
    return np.array(
        [
            [[peak.centre.map[key] for peak in model], [FWHM_PER_STD * peak.sigma.map[key] for peak in model]]
            for key in ("values", "std")
        ]
    )


def report(name, seconds, found, truth):
    errors = found[0] - truth
    rms = np.sqrt(np.nanmean(errors**2))
    misses = np.mean(~(np.abs(errors) <= 1.96 * found[1]))
    stated = np.nanmedian(found[1])
    print(f"{name:10} {seconds:8.1f} s   error {rms:.4f} eV   stated {stated:.4f} eV   misses {misses:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--multifit-pixels", type=int, default=256)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ei.ReconstructionWarning)
    signal, truth = simulate(options.side)
    truth = truth[:2].reshape(2, len(GUESSES), -1)
    fit = ei.fit(signal, ratio=0.25, show_progressbar=False)

    start = time.process_time()
    found = by_peaks(fit)
    report("peaks", time.process_time() - start, found, truth)

    pixels = np.sort(np.random.default_rng(0).permutation(truth.shape[-1])[: options.multifit_pixels])
    spectra = hs.signals.Signal1D(fit.signal().data.reshape(-1, len(ENERGIES))[pixels].astype(float))
    spectra.axes_manager[-1].update_from(signal.axes_manager[-1])
    spectra.axes_manager[-1].is_binned = True
    start = time.process_time()
    found = by_multifit(spectra)
    report(
        "multifit", (time.process_time() - start) * truth.shape[-1] / len(pixels), found, truth[..., pixels]
    )


if __name__ == "__main__":
    main()
