"""The work of `acquire` for each batch of a large run, and its memory."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import eels_inpaint as ei

SIDE, CHANNELS, RATIO = 512, 2048, 0.1


def main():
    sample, rng = ei.data.sample((SIDE, SIDE), CHANNELS, lazy=True), np.random.default_rng(0)
    calls, memory, before = [], [], psutil.Process().memory_info().rss

    def measure(places):
        calls.append(time.perf_counter())
        memory.append(psutil.Process().memory_info().rss - before)
        clean = sample.abundances.data[:, places[:, 1], places[:, 0]].T @ sample.endmembers.data
        return clean.astype(np.float32) + 0.02 * rng.standard_normal(clean.shape, np.float32)

    with tempfile.TemporaryDirectory() as folder:
        ei.acquire(measure, (SIDE, SIDE), ratio=RATIO, path=Path(folder, "run.hspy"), show_progressbar=False)
    work = np.diff(calls)
    print(f"{len(calls)} batches. Seconds for each: median {np.median(work):.2f}, most {work.max():.2f}")
    print(f"Memory: {max(memory) / 1e6:.0f} MB, of a cube of {4 * SIDE**2 * CHANNELS / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
