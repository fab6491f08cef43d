"""Compare all methods on a folder of fully sampled cubes, by hiding most of their pixels."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from common import METHODS, Phantom, full_scans, hidden_error, real_folder, save, show

import eels_inpaint as ei


def scores(signal, guide, mask):
    """Each method's error, guided GP's, and the share of hidden values outside GP's 95 % interval."""
    result, std = ei.reconstruct(signal, mask=mask, return_std=True)
    results = [result, *(ei.reconstruct(signal, method, mask=mask) for method in METHODS[1:])]
    errors = [hidden_error(signal.data, found.data, mask) for found in results]
    guided = (
        hidden_error(signal.data, ei.reconstruct(signal, mask=mask, guide=guide).data, mask)
        if guide
        else np.nan
    )
    noise = result.metadata.Reconstruction.noise_std
    outside = np.abs(result.data - signal.data) > 1.96 * np.hypot(std.data, noise)
    floor = np.sum(noise**2) / np.sum(signal.data.var(axis=(0, 1)))
    # One image does not tell its noise, without which hidden pixels cannot check the error bars.
    return [*errors, guided, *([floor, outside[~mask].mean()] if noise.any() else [np.nan] * 2)]


def picture(folder):
    sample = ei.data.sample()
    y, x = np.indices((100, 100))
    atoms = (np.cos(0.9 * x + 0.2 * y) + np.cos(0.9 * y - 0.2 * x) + 2)[..., None] / 4
    first, second = sample.endmembers.data[[1, 3]]
    lattice = sample.noisy + (atoms * first + (1 - atoms) * second - sample.truth.data)
    mask = ei.scans.uniform((100, 100), 0.1).mask
    figure, axes = plt.subplots(2, 6, figsize=(12.5, 4.5), layout="constrained")
    for row, signal in zip(axes, (sample.noisy, lattice), strict=True):
        cubes = {"Full scan": signal} | {
            method: ei.reconstruct(signal, method, mask=mask) for method in METHODS[:5]
        }
        maps = {name: cube.isig[400.0:430.0].data.sum(axis=-1) for name, cube in cubes.items()}
        for ax, (name, values) in zip(row, maps.items(), strict=True):
            ax.imshow(values, vmin=maps["Full scan"].min(), vmax=maps["Full scan"].max())
            ax.set(title=name, xticks=[], yticks=[])
    save(figure, folder, "methods")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="by default, that of the real files")
    parser.add_argument("--phantom", help="the paper's phantom; by default the built-in sample")
    parser.add_argument("--ratio", type=float, default=0.2)
    parser.add_argument("--masks", type=int, default=5)
    parser.add_argument("--pictures", help="a folder for the picture")
    arguments = parser.parse_args()

    phantom = Phantom(arguments.phantom)
    partial = phantom.partial()
    result, std = partial.reconstruct(return_std=True)
    errors = [phantom.error(result), *(phantom.error(partial.reconstruct(method)) for method in METHODS[1:])]
    outside = np.abs(result.data - phantom.truth) > 1.96 * std.data
    slope = np.sum(np.square(np.gradient(phantom.truth, axis=(0, 1))), axis=(0, -1))
    row = [*errors, outside.mean(), outside[slope > np.quantile(slope, 0.9)].mean()]
    show("NMSE on the phantom", [*METHODS, "outside 95 %", "the same, at edges"], [row], 2)

    rows = []
    for name, signal, guide in full_scans(arguments.folder or real_folder(["cuzn.hspy"])):
        masks = [
            ei.scans.uniform(signal.data.shape[:2], arguments.ratio, random_state=seed).mask
            for seed in range(arguments.masks)
        ]
        rows.append([name, *np.mean([scores(signal, guide, mask) for mask in masks], axis=0)])
    show("Error on hidden pixels", ["cube", *METHODS, "GP, guided", "noise alone", "outside 95 %"], rows)
    if arguments.pictures:
        picture(arguments.pictures)


if __name__ == "__main__":
    main()
