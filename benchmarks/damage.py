"""The error about the sample before the beam, under a law of damage that the fit does not have."""

import warnings

import numpy as np
from common import show

import eels_inpaint as ei

SHAPE, SEEDS = (56, 56), 2


def scanned_sample(count, ratio, flaws, seed):
    sample = ei.data.sample(SHAPE, 200, snr=22, random_state=seed)
    paths = [ei.scans.uniform(SHAPE, ratio, random_state=10 * seed + number).path for number in range(count)]
    scan = ei.scans.Scan(SHAPE, np.concatenate(paths))
    return sample.measure(scan=scan, flaws=flaws, random_state=seed), sample.truth.data


def figures(count, ratio, damage, seed):
    scanned, truth = scanned_sample(count, ratio, ei.data.Flaws(damage=damage, drift=2), seed)
    fits = [scanned.fit(correct=correct, show_progressbar=False) for correct in (["drift", "current"], True)]
    errors = [
        np.sum((fit.signal().data - truth) ** 2) / np.sum((truth - truth.mean((0, 1))) ** 2) for fit in fits
    ]
    return [*errors, 100 * np.mean(np.abs(fits[1].signal().data - truth) > 1.96 * fits[1].std().data)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        [
            count,
            ratio,
            damage,
            *np.mean([figures(count, ratio, damage, seed) for seed in range(SEEDS)], axis=0),
        ]
        for count, ratio, damage in ((8, 1.0, 0), (8, 1.0, 3), (8, 0.15, 3), (1, 0.3, 3))
    ]
    show(
        "The mean spectrum scores 1",
        ["passes", "ratio", "damage", "as it is", "undone", "% outside"],
        rows,
        2,
    )
