"""Full scans with counting noise: our error beside that of HyperSpy's weighted PCA, at PCA's best rank.

    python benchmarks/weighted_pca.py [DATA]

The real cubes stand as the truth, with far fewer counts drawn from them. Their own noise stays in that truth.
"""

import sys

import hyperspy.api as hs
import numpy as np
from common import Phantom, real_folder, show

import eels_inpaint as ei

COUNTS, RANKS = (3e3, 1e5), 20  # the first in a spectrum


def truths(given=None):
    folder = real_folder(["paper_phantom.npz", "cuzn.hspy", "particles.hspy", "three_layers.hspy"], given)
    yield "built-in sample", ei.data.sample((64, 64), 500, calculated=True).truth.data
    yield "the paper's phantom", Phantom(folder / "paper_phantom.npz").truth[..., ::2]
    yield "cuzn.hspy", hs.load(folder / "cuzn.hspy").data
    yield "particles.hspy", hs.load(folder / "particles.hspy").isig[150.0:].data
    yield "three_layers.hspy", hs.load(folder / "three_layers.hspy").data


def errors(cube, counts):
    """The mean spectrum scores 1."""
    truth = cube.clip(0) * counts / cube.clip(0).sum(axis=-1).mean()
    signal = hs.signals.Signal1D(np.random.default_rng(0).poisson(truth).astype(float))
    variation = np.sum((truth - truth.mean(axis=(0, 1))) ** 2)
    ours = np.sum((ei.fit(signal).signal().data - truth) ** 2) / variation
    signal.decomposition(normalize_poissonian_noise=True, print_info=False)
    by_rank = [np.sum((signal.get_decomposition_model(k).data - truth) ** 2) for k in range(1, RANKS + 1)]
    return min(by_rank) / variation, int(np.argmin(by_rank)) + 1, ours, ours * variation / min(by_rank)


if __name__ == "__main__":
    rows = [
        [name, f"{counts:,.0f}", *errors(cube.astype(float), counts)]
        for name, cube in truths(*sys.argv[1:])
        for counts in COUNTS
    ]
    show("Squared error", ["sample", "counts", "weighted PCA", "its rank", "eels_inpaint", "ratio"], rows, 2)
