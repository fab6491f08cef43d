"""How much of a small, faint feature is shown from a fifth of the pixels."""

import numpy as np
from common import show

import eels_inpaint as ei

RADII = (1.5, 3, 6)  # pixels
HEIGHTS = (1, 2, 4, 8)  # of the whole edge in one spectrum, in standard deviations of the noise
SEEDS = range(3)
SAMPLE = ei.data.sample(n_channels=400)
TRUTH = SAMPLE.truth.data.astype(float)
ENERGIES = SAMPLE.truth.axes_manager[-1].axis
NOISE = np.std(SAMPLE.noisy.data - TRUTH)


def measure_discs(spectrum, radius, height, seed):
    """The fraction of three discs' height that is shown, and that of their pixels outside the interval."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(TRUTH.shape[:2])
    discs = np.any([np.hypot(y - a, x - b) <= radius for a, b in rng.uniform(8, 92, (3, 2))], axis=0)
    truth = TRUTH + discs[..., None] * height * NOISE * spectrum
    noisy = SAMPLE.noisy._deepcopy_with_new_data(truth + NOISE * rng.standard_normal(truth.shape))
    fit = ei.fit(noisy, ratio=0.2, random_state=seed)
    window = (ENERGIES >= 640) & (ENERGIES < 670)
    value, std = fit.map((640, 670))
    without, whole = (cube[..., window].sum(axis=-1)[discs] for cube in (TRUTH, truth))
    outside = np.abs(value.data[discs] - whole) > 1.96 * std.data[discs]
    return np.mean(value.data[discs] - without) / np.mean(whole - without), outside.mean()


def main():
    edge = (ENERGIES >= 640) * np.exp(-(ENERGIES - 640).clip(0) / 12)
    edge /= np.linalg.norm(edge)
    figures = [
        [np.mean([measure_discs(edge, radius, height, seed) for seed in SEEDS], axis=0) for height in HEIGHTS]
        for radius in RADII
    ]
    rows = [
        [2 * radius, *(f"{shown:.0%} ({outside:.0%})" for shown, outside in row)]
        for radius, row in zip(RADII, figures, strict=True)
    ]
    show(
        "Fraction shown (outside the 95 % interval), by height in standard deviations",
        ["diameter", *map(str, HEIGHTS)],
        rows,
    )


if __name__ == "__main__":
    main()
