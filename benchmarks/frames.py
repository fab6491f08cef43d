"""The command's peak memory and time on a series of counted frames that drift. POSIX only.

python benchmarks/frames.py [FRAMES] [SIDE] [DAMAGE]

DAMAGE is the whole series' dose, in critical doses.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import hyperspy.api as hs
import numpy as np
from scipy import ndimage

import eels_inpaint as ei

CHANNELS, COUNTS, DRIFT = 1024, 150, 4  # the last in pixels


def make(count, side, damage, path):
    sample = ei.data.sample((side, side), CHANNELS, lazy=True)
    maps, spectra = sample.abundances.data, sample.endmembers.data
    spectra = spectra * COUNTS / spectra.sum(axis=1).mean()

    burnt = 0.8 * ndimage.gaussian_filter1d(spectra, 15)

    def frame(block_id):
        now = burnt + (spectra - burnt) * np.exp(-damage * (block_id[0] + 0.5) / count)
        moved = ndimage.shift(maps, (0, *[DRIFT * (block_id[0] / count - 0.5)] * 2), order=1, mode="nearest")
        return (
            np.random.default_rng(block_id[0])
            .poisson(np.tensordot(moved, now, (0, 0)))
            .astype(np.uint8)[None]
        )

    chunks = ((1,) * count, (side,), (side,), (CHANNELS,))
    stack = da.map_blocks(frame, chunks=chunks, dtype=np.uint8, meta=np.empty((0,) * 4, np.uint8))
    hs.signals.LazySignal1D(stack).save(
        path, chunks=(1, 32, side, CHANNELS), compression=None, show_progressbar=False
    )


def main(count=24, side=128, damage=0):
    with tempfile.TemporaryDirectory() as folder:
        # A child inherits its parent's peak, so the parent must stay small.
        path = Path(folder, "frames.hspy")
        subprocess.run([sys.executable, __file__, str(count), str(side), str(damage), path], check=True)
        start = time.perf_counter()
        command = subprocess.Popen(
            [sys.executable, "-m", "eels_inpaint", "reconstruct", path, "--fit", "-o", folder]
        )
        _, status, usage = os.wait4(command.pid, 0)
        if status:
            sys.exit("The command failed.")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        times = (
            f"{time.perf_counter() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of the processor"
        )
        print(f"{path.stat().st_size / 1e9:.1f} GB: {peak:.2f} GB, {times}")


if __name__ == "__main__":
    numbers = list(map(int, sys.argv[1:4]))
    make(*numbers, sys.argv[4]) if len(sys.argv) > 4 else main(*numbers)
