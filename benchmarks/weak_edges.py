"""What chemists look at: background-subtracted Cu and Zn maps, and the Ca L2,3 splitting."""

import argparse

import hyperspy.api as hs
import numpy as np
from common import METHODS, Phantom, hidden_error, real_file, show

import eels_inpaint as ei


def edge_maps(signal):
    """Cu L and Zn L above a power law. The Zn map also has the Cu tail taken off, scaled from the Cu map."""
    edges = signal.remove_background((740.0, 910.0))
    copper, both = (
        edges.isig[start:stop].data.mean(axis=-1) for start, stop in ((940.0, 1010.0), (1050.0, 1200.0))
    )
    return copper, both - 0.8 * copper


def splitting(energy, spectra):
    """The depth of the valley between the two white lines, for each spectrum."""
    return spectra[..., energy[[0, 2]]].mean(axis=-1) - spectra[..., energy[1]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cuzn", nargs="?", help="the Cu and ZnO spectrum-image")
    parser.add_argument("--phantom", help="the paper's phantom; by default the built-in sample")
    arguments = parser.parse_args()
    full = hs.load(arguments.cuzn or real_file("cuzn.hspy"))
    full.change_dtype(float)
    reference = edge_maps(full)

    phantom = Phantom(arguments.phantom)
    calcium = phantom.endmembers[3] * (np.abs(phantom.energy - 350) < 10)
    tops = np.flatnonzero((calcium[1:-1] > calcium[:-2]) & (calcium[1:-1] > calcium[2:])) + 1
    first, second = np.sort(tops[np.argsort(calcium[tops])[-2:]])
    channels = np.array([first, first + np.argmin(calcium[first:second]), second])
    grains = phantom.abundances[..., 3] > 0.9 * phantom.abundances[..., 3].max()
    true = splitting(channels, phantom.truth)

    rows = []
    for method in METHODS[:5]:
        errors = []
        for seed in range(5):
            partial = ei.PartialEELSSpectrum.from_signal(full, ratio=0.2, random_state=seed)
            maps = edge_maps(partial.reconstruct(method))
            errors.append(
                [hidden_error(*pair, partial.sampling_mask) for pair in zip(reference, maps, strict=True)]
            )
        found = [
            splitting(channels, phantom.partial(seed=seed).reconstruct(method).data) for seed in range(3)
        ]
        depth = np.mean([values[grains].mean() for values in found]) / true[grains].mean()
        rows.append(
            [
                method,
                *np.mean(errors, axis=0),
                depth,
                np.mean([ei.metrics.nmse(true, values) for values in found]),
            ]
        )
    show(
        "Weak edges at 20 %",
        ["method", "Cu map", "Zn map", "Ca valley over the true one", "NMSE of its map"],
        rows,
    )


if __name__ == "__main__":
    main()
