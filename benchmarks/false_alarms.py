"""How often a correction is applied to a series of frames that does not need it, and what harm is done.

python benchmarks/false_alarms.py [SERIES] [FIRST_SEED] [damaged]

Each series has its own sample, size, dose and number of frames. A quarter have only counting noise, and the
rest have one everyday mishap each. With `damaged`, the beam changes every sample too.
"""

import collections
import sys
from typing import NamedTuple

import hyperspy.api as hs
import numpy as np
from common import show
from scipy import ndimage

import eels_inpaint as ei

CHANNELS = 96


def some_frame(frames, rng):
    """The first and the last go wrong most often."""
    return rng.choice([0, len(frames) - 1, rng.integers(len(frames))])


def progress(frames):
    return np.linspace(0, 1, len(frames))[:, None, None, None]


# Each mishap changes the expected counts, of shape (frames, y, x, channels), in place.


def falling_current(frames, rng):
    frames *= np.exp(-rng.uniform(0.02, 0.3) * progress(frames))


def wandering_current(frames, rng):
    frames *= np.exp(np.cumsum(rng.normal(0, 0.02, len(frames))))[:, None, None, None]


def blanked_frame(frames, rng):
    frames[some_frame(frames, rng)] *= 1e-3


def dim_frame(frames, rng):
    frames[some_frame(frames, rng)] *= rng.uniform(0.3, 0.9)


def bright_frame(frames, rng):
    frames[some_frame(frames, rng)] *= rng.uniform(1.1, 2)


def late_shutter(frames, rng):
    frames[0].reshape(-1, CHANNELS)[: rng.integers(10, 120)] = 0


def lost_rows(frames, rng):
    first = rng.integers(frames.shape[1] - 4)
    frames[some_frame(frames, rng), first : first + rng.integers(1, 5)] = 0


def unfinished_end(frames, rng):
    spectra = frames.reshape(-1, CHANNELS)
    spectra[-rng.integers(10, 1.5 * len(spectra) / len(frames)) :] = 0


def dark_references(frames, rng):
    frames += np.abs(rng.normal(0, 0.15 * np.sqrt(frames.mean()), (len(frames), 1, 1, CHANNELS)))


def rising_dark_level(frames, rng):
    frames += rng.uniform(0.005, 0.03) * frames.mean() * progress(frames)


def shift_energy(frames, shifts):
    for frame, shift in zip(frames, shifts - np.mean(shifts), strict=True):
        frame[:] = ndimage.shift(frame, (0, 0, shift), mode="nearest")


def energy_drift_under_uneven_gain(frames, rng):
    shift_energy(frames, rng.uniform(0.3, 4) * np.linspace(0, 1, len(frames)))
    frames *= 1 + rng.normal(0, 0.01, CHANNELS)


def energy_jump(frames, rng):
    shift_energy(frames, rng.uniform(-3, 3) * (np.arange(len(frames)) >= rng.integers(1, len(frames))))


def move_sample(frames, path):
    for frame, step in zip(frames, path - path.mean(axis=0), strict=True):
        frame[:] = ndimage.shift(frame, (*step, 0), mode="nearest")


def sample_drift(frames, rng):
    move_sample(frames, np.outer(np.linspace(0, 1, len(frames)), rng.uniform(-4, 4, 2)))


def sample_jump(frames, rng):
    move_sample(
        frames, np.outer(np.arange(len(frames)) >= rng.integers(1, len(frames)), rng.uniform(-3, 3, 2))
    )


def defocused_frame(frames, rng):
    number = some_frame(frames, rng)
    frames[number] = ndimage.gaussian_filter(frames[number], (*[rng.uniform(1, 3)] * 2, 0))


def hot_channel(frames, rng):
    frames[some_frame(frames, rng), ..., rng.integers(CHANNELS)] += frames.mean()


def saturated_frame(frames, rng):
    number = some_frame(frames, rng)
    frames[number] = np.minimum(frames[number], np.quantile(frames, 0.85))


def cosmic_rays(frames, rng):
    frames.ravel()[rng.integers(frames.size, size=15)] += 60 * np.sqrt(frames.mean()) + 30


#: Those that take counts from a frame, or from a part of one. It is right to leave that out.
LOSSES = (blanked_frame, dim_frame, late_shutter, lost_rows, unfinished_end)
#: Those that spoil one frame, which may be left out.
ODD_FRAMES = (bright_frame, defocused_frame, hot_channel, saturated_frame)
GRADUAL = (falling_current, wandering_current, dark_references, rising_dark_level)
MOTIONS = (energy_drift_under_uneven_gain, energy_jump, sample_drift, sample_jump)
CURRENTS = (falling_current, wandering_current, bright_frame)
MISHAPS = (*LOSSES, *ODD_FRAMES, *GRADUAL, *MOTIONS, cosmic_rays)


class Series(NamedTuple):
    truth: np.ndarray  # before the beam
    counts: np.ndarray
    mishap: object


def draw(seed, damaged=False):
    rng = np.random.default_rng(seed)
    sample = ei.data.sample(tuple(rng.integers(16, 27, 2).tolist()), CHANNELS, snr=None, random_state=seed)
    maps, spectra = sample.abundances.data, sample.endmembers.data
    spectra = spectra * 10 ** rng.uniform(0, 2.3) / spectra.mean()
    count = rng.integers(8, 15) if damaged else rng.integers(4, 15)
    states = np.repeat(spectra[None], count, axis=0)
    if damaged:
        # A hyperbolic law, which the fit does not have, at another rate in each material.
        burnt = rng.uniform(0.7, 0.95, (len(spectra), 1)) * ndimage.gaussian_filter1d(
            spectra, 2, mode="nearest"
        )
        burnt *= 1 - rng.uniform(0.1, 0.3) * (np.arange(CHANNELS) > rng.integers(30, 70))
        dose = (np.arange(count)[:, None, None] + 0.5) / count * rng.uniform(0.5, 2, (len(spectra), 1))
        states = burnt + (spectra - burnt) / (1 + dose) ** 2
    frames = np.einsum("myx,fmc->fyxc", maps, states, order="C").astype(float)
    mishap = None if seed % 4 == 0 else MISHAPS[(seed - seed // 4) % len(MISHAPS)]
    if mishap:
        mishap(frames, rng)
    return Series(np.tensordot(maps, spectra, (0, 0)), rng.poisson(frames.clip(0)).astype(np.float32), mishap)


def error_of_shape(truth, estimate):
    """The mean squared error once the estimate is scaled to the true brightness."""
    return np.mean((estimate * truth.mean() / estimate.mean() - truth) ** 2)


def judge(series):
    fit = ei.fit(hs.signals.Signal1D(series.counts), ratio=1, show_progressbar=False)
    cube, plain = fit.signal().data, series.counts.mean(axis=0)
    # No fit can know the beam current that was meant.
    truth = series.truth * (cube.mean() / series.truth.mean() if series.mishap in CURRENTS else 1)
    return {
        "damage": fit.damage is not None,
        "change": any("change with time" in text for text in fit.warnings),
        "left out": bool(fit.instrument.rejected),
        "corrected": bool(fit.instrument.corrected),
        "error": error_of_shape(series.truth, cube) / error_of_shape(series.truth, plain),
        "outside": np.mean(np.abs(cube - truth) > 1.96 * fit.std().data),
    }


def main(count=240, first_seed=5000, damaged=False):
    groups = collections.defaultdict(list)
    for seed in range(first_seed, first_seed + count):
        series = draw(seed, damaged)
        name = series.mishap.__name__.replace("_", " ") if series.mishap else "counting noise alone"
        verdict = judge(series)
        print(
            seed, name, len(series.counts), *(f"{k}: {v:.3g}," for k, v in verdict.items()), file=sys.stderr
        )
        groups[name].append(verdict)
    groups["all"] = [verdict for verdicts in groups.values() for verdict in verdicts]

    counted = ("damage", "change", "left out", "corrected")
    rows = []
    for name, verdicts in groups.items():
        errors = [verdict["error"] for verdict in verdicts]
        outside = [100 * verdict["outside"] for verdict in verdicts]
        row = [name, len(verdicts), *(sum(verdict[key] for verdict in verdicts) for key in counted)]
        rows.append([*row, np.median(errors), max(errors), np.median(outside), max(outside)])
    header = ["mishap", "series", *counted, "error: median", "worst", "% outside: median", "the worst"]
    show("The error of the frames' plain mean is 1", header, rows, 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), damaged="damaged" in sys.argv)
