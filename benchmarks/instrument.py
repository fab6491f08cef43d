"""What the corrections gain on the built-in sample, scanned at 20 % in random order."""

import dataclasses

import numpy as np
from common import outside, show

import eels_inpaint as ei

SEEDS = range(3)


def main():
    sample, typical, rows = ei.data.sample(), ei.data.Flaws.typical(), []
    amounts = {name: value for name, value in dataclasses.asdict(typical).items() if value}
    cases = {"none": ei.data.Flaws()} | {
        f"{name}={value}": ei.data.Flaws(**{name: value}) for name, value in amounts.items()
    }
    for name, flaws in (cases | {"all": typical}).items():
        figures = []
        for seed in SEEDS:
            signal = sample.measure(0.2, flaws=flaws, random_state=seed)
            fits = [signal.fit(correct=correct) for correct in (False, True)]
            figures.append(
                [ei.metrics.nmse(sample.truth, fit.signal()) for fit in fits]
                + [outside(sample.truth.data, (fit.signal(), fit.std())) for fit in fits]
            )
        rows.append([name, *np.mean(figures, axis=0), ", ".join(fits[1].instrument.corrected)])
    header = [
        "flaws",
        "NMSE as it is",
        "corrected",
        "outside 95 % as it is",
        "outside, corrected",
        "last found",
    ]
    show("The instrument", header, rows, 2)


if __name__ == "__main__":
    main()
