"""The experiments of Monier et al. (2018), on their phantom or on the built-in sample."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from common import Phantom, save, show
from matplotlib.colors import LogNorm
from skimage.restoration import denoise_nl_means

import eels_inpaint as ei
from eels_inpaint._reconstruction.subspace.rank import stein_correction

PAPER = {"noise": "gaussian"}


def weights(phantom, folder):
    partial = phantom.partial()
    smoothing, shrinkage = np.geomspace(0.003, 3, 7), np.geomspace(1e-3, 1e3, 7)
    grid = np.array(
        [
            [
                phantom.error(
                    partial.reconstruct("S2N", spatial_weight=a, spectral_weight=b, tol=1e-4, **PAPER)
                )
                for a in smoothing
            ]
            for b in shrinkage
        ]
    )
    row, column = np.unravel_index(grid.argmin(), grid.shape)
    points = [["best on the grid", smoothing[column], shrinkage[row], grid.min()]]
    searches = {"tuned on held-out pixels": {}, "the paper's search": {"tuning": "paper"}}
    for name, options in searches.items():
        result = partial.reconstruct("S2N", **options, **PAPER)
        chosen = result.metadata.Reconstruction.weights
        points.append([name, chosen.spatial_weight, chosen.spectral_weight, phantom.error(result)])
    show("S2N's weights", ["point", "spatial", "spectral", "NMSE"], points)

    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(13, 3.9), layout="constrained", width_ratios=[1.3, 1, 1]
    )
    figure.colorbar(
        left.pcolormesh(smoothing, shrinkage, grid, norm=LogNorm(), shading="gouraud"), label="NMSE"
    )
    for (name, *point, _), marker in zip(points, "Dos", strict=True):
        left.plot(*point, marker, markersize=13, markeredgecolor="white", label=name, clip_on=False)
    left.set(xscale="log", yscale="log", xlabel="spatial weight λ", ylabel="spectral weight μ", title="S2N")
    left.legend(fontsize=8, loc="upper left")

    result = partial.reconstruct("3S", n_components="stein", **PAPER)
    record = result.metadata.Reconstruction
    corrected, numbers = stein_correction(record.eigenvalues), np.arange(1, len(record.eigenvalues) + 1)
    middle.loglog(numbers, record.eigenvalues, ".", markersize=4, label="sample")
    middle.loglog(numbers, corrected, label="Stein's correction")
    middle.set(xlabel="component", ylabel="eigenvalue over the noise variance", title="Eigenvalues")
    middle.legend()
    right.semilogy(numbers[: record.n_components], record.weights.components, "o-")
    right.set(
        xlabel="component",
        ylabel="weight",
        title="3S weights (infinite past the rank)",
        xticks=numbers[: record.n_components],
    )
    save(figure, folder, "paper_weights")
    true = np.mean(phantom.truth**2) * 10**-2.5
    show(
        "3S with Stein's rule",
        ["rank", "noise variance over the true one", "NMSE"],
        [[record.n_components, np.mean(record.noise_std**2) / true, phantom.error(result)]],
    )


def noise_and_ratio(phantom, folder, draws):
    levels, rows = range(19, 30, 2), []
    figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    for method, style in (("S2N", "s--"), ("3S", "^-"), ("GP", "o-")):
        for colour, ratio in enumerate((0.2, 0.3, 0.4)):
            masks = [
                ei.scans.uniform(phantom.mask.shape, ratio, random_state=seed).mask for seed in range(draws)
            ]
            errors = [
                np.mean(
                    [
                        phantom.error(phantom.partial(mask, snr, seed).reconstruct(method, **PAPER))
                        for seed, mask in enumerate(masks)
                    ]
                )
                for snr in levels
            ]
            ax.semilogy(
                levels,
                errors,
                style,
                color=f"C{colour}",
                markerfacecolor="none" if method == "S2N" else None,
                label=f"{method}, {ratio:.0%}",
            )
            rows.append([method, ratio, *(f"{error:.2e}" for error in errors)])
    ax.set(xlabel="SNR (dB)", ylabel="NMSE")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, folder, "paper_noise")
    show("NMSE against SNR", ["method", "ratio", *(f"{snr} dB" for snr in levels)], rows)


def pca_then_non_local_means(cube, rank):
    spectra = cube.reshape(-1, cube.shape[-1])
    mean = spectra.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh(np.cov(spectra.T))
    basis, sigma = vectors[:, -rank:], np.sqrt(eigenvalues[:-rank].mean())
    maps = ((spectra - mean) @ basis).reshape(*cube.shape[:2], rank)
    return denoise_nl_means(maps, 3, 10, 0.8 * sigma, sigma=sigma, channel_axis=-1) @ basis.T + mean


def equal_dose(phantom, folder):
    full, partial, count = phantom.noisy(19), phantom.partial(), len(phantom.endmembers)
    oracle = phantom.signal(phantom.truth)
    # Each cube, with the spectra that its endmembers come from: as in the paper, the measured ones.
    cases = {
        "Oracle": (oracle, oracle),
        "Full scan, 19 dB": (full, full),
        "Full, PCA + NL-means": (phantom.signal(pca_then_non_local_means(full.data, count - 1)), full),
        "Full, denoised by GP": (ei.reconstruct(full, ratio=1), full),
    }
    measured = phantom.signal(partial.data[phantom.mask])
    cases |= {
        f"20 %, 25 dB, {method}": (partial.reconstruct(method, **PAPER), measured)
        for method in ("S2N", "3S", "GP")
    }
    rows = []
    for name, (cube, source) in cases.items():
        found = ei.unmix(source, count).endmembers.data
        found = found[ei.metrics.match_endmembers(phantom.endmembers, found)]
        errors = [
            ei.metrics.nmse(
                np.moveaxis(phantom.abundances, -1, 0), ei.unmix(cube, endmembers=spectra).abundances
            )
            ** 0.5
            for spectra in (found, phantom.endmembers)
        ]
        rows.append([name, phantom.error(cube), ei.metrics.asad(phantom.endmembers, found), *errors])
    show("Equal dose", ["image", "NMSE", "aSAD", "abundance error", "the same, true spectra"], rows)
    save(
        ei.plotting.composite([cube for cube, _ in cases.values()], (296, 353, 541), titles=list(cases)),
        folder,
        "paper_dose",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phantom", nargs="?", help="the paper's phantom; by default the built-in sample")
    parser.add_argument("--pictures", "-o", default="out", help="a folder for the pictures")
    parser.add_argument("--draws", type=int, default=2, help="masks and noise draws for each point")
    arguments = parser.parse_args()
    phantom = Phantom(arguments.phantom)
    weights(phantom, arguments.pictures)
    noise_and_ratio(phantom, arguments.pictures, arguments.draws)
    equal_dose(phantom, arguments.pictures)


if __name__ == "__main__":
    main()
