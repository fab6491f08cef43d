"""The smallest shift of a white line that a map shows, and that a region proves; and what the views cost."""

import time
import warnings

import exspy
import hyperspy.api as hs
import numpy as np
from common import show

import eels_inpaint as ei

ENERGIES, (Y, X) = np.arange(600, 700, 0.25), np.indices((64, 64))
SHIFTS, SEEDS = (0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1), range(4)
PEAK = {"window": (634, 648), "background": (605, 630)}


def fitted(inside, shift, seed):
    """A line of 3 eV, 500 counts high, on a background of 1500 in each channel. A fifth is measured."""
    line = 500 * np.exp(-0.5 * ((ENERGIES - 641 - shift * inside[..., None]) / (3 / 2.355)) ** 2)
    expected = (1 + 0.3 * np.sin(X / 7 + Y / 11))[..., None] * (line + 1500 * (ENERGIES / 641) ** -3)
    signal = exspy.signals.EELSSpectrum(np.random.default_rng(seed).poisson(expected).astype(np.float32))
    signal.axes_manager[-1].trait_set(offset=600, scale=0.25, units="eV")
    return ei.fit(signal, ratio=0.2, random_state=seed)


def least_shifts(diameter):
    inside, shown, error = np.hypot(Y - 30, X - 34) < diameter / 2, None, []
    for shift in SHIFTS:
        fits = [fitted(inside, shift, seed) for seed in SEEDS]
        error += [
            np.hypot(*(fit.region(part).peak(**PEAK).std for part in (inside, ~inside))) for fit in fits
        ]
        maps = np.array([fit.peak(**PEAK).value.data for fit in fits])
        if maps[:, inside].mean() - maps[:, ~inside].mean() > shift / 2:
            shown = shift
            break
    return diameter, int(0.2 * inside.sum()), shown, 3 * np.median(error)


def view_times():
    fit = ei.data.sample((256, 256), 1337, calculated=True).measure(0.2).fit()
    before, line = {"background": (230, 275)}, hs.roi.Line2DROI(10, 20, 190, 150, 20)
    left = np.indices((256, 256))[1] < 100
    views = {
        "map": lambda: fit.map((284, 320), **before),
        "peak": lambda: fit.peak((280, 292), **before),
        "ratio": lambda: fit.ratio((283, 288), (290, 300), **before),
        "profile": lambda: fit.map((284, 320), along=line, **before),
        "references": lambda: fit.references({"left": left, "right": ~left}, (280, 310), **before),
        "elements": fit.elements,
        "a region's peak": lambda: fit.region(left).peak((280, 292), **before),
    }
    for name, view in views.items():
        times = []
        for _ in range(3):
            start = time.perf_counter()
            view()
            times.append(time.perf_counter() - start)
        yield name, times[0], min(times)


def main():
    hs.preferences.General.show_progressbar = False
    warnings.simplefilter("ignore", ei.ReconstructionWarning)
    show("Views of 256² × 1337, in seconds", ["view", "first", "again"], view_times(), 2)
    header = ["diameter", "spectra in it", "half shown in the map, eV", "three errors of its region, eV"]
    show("A shift in one particle", header, map(least_shifts, (6, 12, 24, 48)), 2)


if __name__ == "__main__":
    main()
