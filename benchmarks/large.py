"""The command's time and peak memory on a large file, with default settings. POSIX only."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hyperspy.api as hs
from common import show

import eels_inpaint as ei

MAKE = """
import sys, eels_inpaint as ei
side, channels = map(int, sys.argv[2:])
signal = ei.data.sample((side, side), channels, lazy=True).measure(0.2)
signal.save(sys.argv[1], chunks=(32, 32, channels), show_progressbar=False)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int, nargs="?", default=768)
    parser.add_argument("channels", type=int, nargs="?", default=1337)
    parser.add_argument("--folder", help="where the temporary files go; they take about 1.3 cubes")
    arguments, flags = parser.parse_known_args()
    side, channels = arguments.side, arguments.channels
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        source = Path(folder, "large.hspy")
        # A child inherits its parent's peak, so the parent must stay small.
        subprocess.run([sys.executable, "-c", MAKE, source, str(side), str(channels)], check=True)
        start = time.perf_counter()
        command = subprocess.Popen(
            [sys.executable, "-m", "eels_inpaint", "reconstruct", source, "-o", folder, *flags]
        )
        _, status, usage = os.wait4(command.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit("The command failed.")
        truth = ei.data.sample((side, side), channels, lazy=True).truth
        error = ei.metrics.nmse(truth, hs.load(Path(folder, "large_reconstructed.hspy"), lazy=True))
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    row = [f"{side}² × {channels}", side**2 * channels * 4 / 1e9, peak, seconds, error]
    show("A file larger than its memory", ["cube", "size (GB)", "peak memory (GB)", "seconds", "NMSE"], [row])


if __name__ == "__main__":
    main()
