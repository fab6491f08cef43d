"""Elemental maps from 20 % of the built-in sample, and how often each kind of error bar misses."""

import numpy as np
from common import outside, show

import eels_inpaint as ei


def rms(truth, estimate):
    return float(np.sqrt(np.mean((estimate.value.data - truth.data) ** 2)))


def region_misses(sample, fit, side):
    misses = []
    for y, x in np.ndindex(5, 5):
        region = np.zeros((100, 100), bool)
        region[20 * y : 20 * y + side, 20 * x : 20 * x + side] = True
        misses.append(outside(sample.truth.data[region].mean(axis=0), fit.spectrum(region)))
    return float(np.mean(misses))


def main():
    sample = ei.data.sample(calculated=True)
    fits = {
        "flawless": sample.measure(0.2).fit(),
        "flawed": sample.measure(0.2, flaws=ei.data.Flaws.typical()).fit(),
        "full scan, not denoised": ei.fit(sample.noisy, "nearest", ratio=1),
    }
    maps = {name: fit.elements().percent for name, fit in fits.items()}
    rows = [
        [name, *(rms(truth, own[element]) for element, truth in sample.percent.items())]
        for name, own in maps.items()
    ]
    show("Error in atomic per cent (RMS)", ["scan", *sample.percent], rows, 2)

    rows, truth = [], sample.truth
    carbon = ei.fit(truth, "nearest", ratio=1).map((284, 320), background=(220, 280)).value.data
    for name in ("flawless", "flawed"):
        fit = fits[name]
        rows.append(
            [
                name,
                outside(truth.data, (fit.signal(), fit.std())),
                outside(carbon, fit.map((284, 320), background=(220, 280))),
                float(
                    np.mean(
                        [outside(own.data, maps[name][element]) for element, own in sample.percent.items()]
                    )
                ),
                *(region_misses(sample, fit, side) for side in (5, 20)),
            ]
        )
    show(
        "Outside the 95 % interval",
        ["scan", "cube", "carbon map", "per cent", "5 × 5 mean", "20 × 20 mean"],
        rows,
        2,
    )


if __name__ == "__main__":
    main()
