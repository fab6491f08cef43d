"""Scan patterns and adaptive scans, on the phantom and on a folder of full scans."""

import argparse

import numpy as np
from common import Phantom, full_scans, real_folders, show

import eels_inpaint as ei


def adaptive(signal, ratio, seed):
    """Two fifths of the pixels as blue noise, and the rest in four suggested batches."""
    shape, signal = signal.data.shape[:2], signal.deepcopy()
    signal.set_signal_type("")  # so that EDS can be a partial signal too
    mask, total = ei.scans.blue_noise(shape, 0.4 * ratio, random_state=seed).mask, int(ratio * np.prod(shape))
    for left in range(4, 0, -1):
        mask |= (
            ei.PartialEELSSpectrum.from_signal(signal, mask=mask)
            .suggest_scan((total - mask.sum()) // left)
            .mask
        )
    return mask


def row(signal, truth, ratio, seeds, method="GP"):
    """The error over all pixels with a uniform scan, and that of the other patterns over it."""
    patterns = [
        lambda _, ratio, seed, make=make: make(truth.shape[:2], ratio, random_state=seed).mask
        for make in (ei.scans.uniform, ei.scans.blue_noise, ei.scans.line_hop)
    ]
    errors = [
        np.mean(
            [
                ei.metrics.nmse(truth, ei.reconstruct(signal, method, mask=pattern(signal, ratio, seed)))
                for seed in range(seeds)
            ]
        )
        for pattern in patterns + [adaptive] * (truth.ndim == 3)
    ]
    return [errors[0], *(error / errors[0] for error in errors[1:]), np.nan][:4]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="by default, that of the real files")
    parser.add_argument("--phantom", help="the paper's phantom; by default the built-in sample")
    parser.add_argument("--ratio", type=float, default=0.1)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    phantom, settings = Phantom(arguments.phantom), (arguments.ratio, arguments.seeds)
    rows = [
        [f"phantom, {method}", *row(phantom.noisy(), phantom.truth, *settings, method)]
        for method in ("GP", "3S")
    ]
    folder = arguments.folder or next(iter(real_folders(["cuzn.hspy"])), None)
    for name, signal, _ in full_scans(folder) if folder else ():
        rows.append([name, *row(signal, signal.data, *settings)])
    show("Patterns", ["sample", "NMSE, uniform", "blue noise", "line hop", "adaptive"], rows, 2)


if __name__ == "__main__":
    main()
