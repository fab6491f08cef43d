"""Time and memory in RAM, beside inpystem (pip install inpystem==0.1.1) and the least possible work."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import hyperspy.api as hs
import numpy as np
from common import Phantom, many_components, show
from scipy import linalg, ndimage

import eels_inpaint as ei

TIMED = ("3S", "S2N", "CLS", "GP")
FIRST_CALL = """
import time, eels_inpaint as ei
signal = ei.data.sample(n_channels=1337).measure(0.2)
for _ in range(2):
    start = time.perf_counter()
    signal.reconstruct(show_progressbar=False)
    print(time.perf_counter() - start)
"""


def seconds(job, *arguments, repeats=3, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job(*arguments, **options)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def resized(phantom, side, channels, dtype):
    maps = ndimage.zoom(phantom.abundances, (side / 100, side / 100, 1), order=1).astype(dtype)
    cube = maps @ ndimage.zoom(phantom.endmembers, (1, channels / len(phantom.energy)), order=1).astype(dtype)
    cube += np.sqrt(np.mean(phantom.truth**2) * 10**-2.5) * np.random.default_rng(0).standard_normal(
        cube.shape, dtype
    )
    return ei.PartialEELSSpectrum.from_signal(phantom.signal(cube), ratio=0.2)


def floor(cube, mask):
    """One Gram matrix, its leading eigenvectors, and one expansion."""
    spectra = cube[mask]
    gram = spectra.T @ spectra if len(spectra) > spectra.shape[1] else spectra @ spectra.T
    linalg.eigh(gram, subset_by_index=(len(gram) - 4, len(gram) - 1))
    return np.ones((mask.size, 4), cube.dtype) @ spectra[:4]


def inpystem_3s():
    # inpystem calls a function that NumPy has since removed.
    np.in1d = lambda a, b: np.isin(np.asarray(a), b)  # noqa: NPY201
    try:
        from inpystem.restore.LS_3D import SSS
    except ImportError:
        return None
    return SSS


def one_round(signal, peer):
    """Each method's seconds, and those over the peer's and the floor's, which are timed beside them."""
    mask, theirs = signal.sampling_mask, np.nan
    if peer:
        theirs = seconds(peer, np.nan_to_num(signal.data), 0, mask=mask, verbose=False, repeats=1)
    least = seconds(floor, signal.data, mask, repeats=1)
    return np.outer(
        [seconds(signal.reconstruct, method, repeats=1) for method in TIMED], [1, 1 / theirs, 1 / least]
    )


def peak(job, *arguments):
    tracemalloc.start()
    job(*arguments)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def first_two_calls():
    with tempfile.TemporaryDirectory() as empty:
        told = subprocess.check_output(
            [sys.executable, "-c", FIRST_CALL], env=os.environ | {"NUMBA_CACHE_DIR": empty}
        )
    return [float(word) for word in told.split()]


def crystal(side, period):
    """Two kinds of atomic columns; or without a `period`, a smooth film of the same two."""
    rng, (y, x) = np.random.default_rng(0), np.indices((side, side))
    if period:
        along, across = (2 * np.pi / period * own for own in (0.97 * x + 0.24 * y, 0.97 * y - 0.24 * x))
        maps = np.exp(1.5 * np.stack([sign * (np.cos(along) + np.cos(across)) - 2 for sign in (1, -1)], -1))
    else:
        maps = 0.5 + 3 * ndimage.gaussian_filter(rng.standard_normal((side, side, 2)), (5, 5, 0))
    cube = (0.3 + maps) @ ei.data.sample((8, 8), 200).endmembers.data[1:3]
    noisy = hs.signals.Signal1D(cube + 0.02 * rng.standard_normal(cube.shape))
    return ei.PartialEELSSpectrum.from_signal(noisy, ratio=0.2)


def default_method():
    """GP's seconds where it has more to do."""
    for side in (256, 512):
        for count in (3, 20):
            signal = many_components(side, 512, count).measure(0.2, flaws=ei.data.Flaws())
            signal = ei.PartialEELSSpectrum.from_signal(signal, mask=signal.sampling_mask)
            yield f"{side}² × 512, {count} components", seconds(signal.reconstruct, repeats=2)
    sample = ei.data.sample(n_channels=1337)
    yield "100² × 1337, no order", seconds(sample.measure(0.2).reconstruct)
    yield "the same with error bars", seconds(sample.measure(0.2).fit)
    yield (
        "the same, every flaw corrected",
        seconds(sample.measure(0.2, flaws=ei.data.Flaws.typical()).reconstruct),
    )
    for side in (100, 512):
        for name, period in (("lattice", 9.3), ("film", None)):
            yield (
                f"{name}, {side}² × 200",
                seconds(crystal(side, period).reconstruct, repeats=3 if side == 100 else 1),
            )
    first, second = np.median([first_two_calls() for _ in range(3)], axis=0)
    yield from {"the first call after installing": first, "the call after it": second}.items()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phantom", help="the paper's phantom; by default the built-in sample")
    phantom, peer = Phantom(parser.parse_args().phantom), inpystem_3s()
    phantom.partial().reconstruct()  # compile once

    times, memory = [], []
    for side, channels, with_peer in (
        (100, 1337, True),
        (256, 1337, True),
        (316, 1337, False),
        (100, 4096, False),
    ):
        signal, name = resized(phantom, side, channels, np.float64), f"{side}² × {channels}"
        rounds = [one_round(signal, peer if with_peer else None) for _ in range(5 if side == 100 else 3)]
        times += [[name, method, *row] for method, row in zip(TIMED, np.median(rounds, axis=0), strict=True)]
        for dtype in (np.float64, np.float32):
            signal = resized(phantom, side, channels, dtype)
            size = signal.data.nbytes
            memory.append(
                [
                    name,
                    dtype.__name__,
                    *((size + peak(signal.reconstruct, method)) / (2 * size) for method in TIMED),
                ]
            )
    show("Time", ["cube", "method", "seconds", "over inpystem's 3S", "over the floor"], times, 2)
    show("Peak memory over input plus output", ["cube", "type", *TIMED], memory)

    show("GP", ["case", "seconds"], default_method(), 2)

    full, partial = phantom.noisy(), phantom.partial()
    others = {
        "unmix, 4 materials": seconds(ei.unmix, full, 4),
        "HyperSpy's decomposition()": seconds(full.decomposition, print_info=False),
        "suggest_scan(150)": seconds(partial.suggest_scan, 150),
        "blue_noise, 20 % of 1024²": seconds(ei.scans.blue_noise, (1024, 1024), 0.2, repeats=1),
    }
    show("Other calls", ["call", "seconds"], others.items(), 2)


if __name__ == "__main__":
    main()
