"""From 20 % of the built-in sample: how often the truth lies outside each kind of error bar."""

import numpy as np
from common import outside, show

import eels_inpaint as ei


def outside_in_squares(sample, fit, side):
    """The fraction outside the interval, over the mean spectra of 25 squares of this side."""
    fractions = []
    for y, x in np.ndindex(5, 5):
        region = np.zeros((100, 100), bool)
        region[20 * y : 20 * y + side, 20 * x : 20 * x + side] = True
        fractions.append(outside(sample.truth.data[region].mean(axis=0), fit.spectrum(region)))
    return float(np.mean(fractions))


def measure_coverage(seed, flaws):
    """The fraction of the truth outside the 95 % interval, for each column of the table."""
    sample = ei.data.sample(calculated=True, random_state=seed)
    fit = sample.measure(0.2, flaws=flaws, random_state=seed).fit()
    window = {"background": (220, 280)}
    carbon = ei.fit(sample.truth, "nearest", ratio=1).map((284, 320), **window).value.data
    percent = fit.elements().percent
    return [
        outside(sample.truth.data, (fit.signal(), fit.std())),
        outside(carbon, fit.map((284, 320), **window)),
        np.mean([outside(truth.data, percent[element]) for element, truth in sample.percent.items()]),
        *(outside_in_squares(sample, fit, side) for side in (5, 20)),
    ]


def main():
    rows = [
        [name, *np.mean([measure_coverage(seed, flaws) for seed in range(5)], axis=0)]
        for name, flaws in (("flawless", None), ("flawed", ei.data.Flaws.typical()))
    ]
    header = ["scan", "cube", "carbon map", "per cent", "5 × 5 mean", "20 × 20 mean"]
    show("Outside the 95 % interval", header, rows, 2)


if __name__ == "__main__":
    main()
