"""The command's processor time and peak memory on a large file from a flawed microscope. POSIX only."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import hyperspy.api as hs
import numpy as np
from common import many_components, show

import eels_inpaint as ei


def sample_of(arguments):
    if arguments.components == 3:
        return ei.data.sample((arguments.side,) * 2, arguments.channels, lazy=True)
    return many_components(arguments.side, arguments.channels, arguments.components)


def make(arguments, folder):
    scan = ei.scans.uniform((arguments.side,) * 2, 0.2)
    scan.save(folder / "path.npz")
    signal = sample_of(arguments).measure(scan=scan, flaws=ei.data.Flaws.typical())
    signal.save(folder / "large.hspy", chunks=(32, 32, arguments.channels))
    if arguments.dm3:
        sys.path.append(str(Path(__file__).parents[1] / "tests"))
        from helpers import write_dm3

        write_dm3(folder / "large.dm3", np.moveaxis(np.nan_to_num(signal.data, copy=False), -1, 0))


def measure(arguments, source, flags):
    folder = source.parent
    line = ["reconstruct", source, "--scan", folder / "path.npz", "-o", folder / "out", *flags]
    command = subprocess.Popen([sys.executable, "-m", "eels_inpaint", *line])
    _, status, usage = os.wait4(command.pid, 0)
    seconds = usage.ru_utime + usage.ru_stime
    if status:
        sys.exit("The command failed.")
    (output,) = folder.glob("out/*_reconstructed.hspy")
    sample, result = sample_of(arguments), hs.load(output, lazy=True)
    band = slice(arguments.side // 2, arguments.side // 2 + 8)
    truth = np.tensordot(sample.abundances.data[:, band], sample.endmembers.data, (0, 0))
    error = ei.metrics.nmse(truth, result.data[band].compute())
    output.unlink()
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return [source.suffix, result.metadata.Reconstruction.n_components, peak, seconds, error]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int, nargs="?", default=768)
    parser.add_argument("channels", type=int, nargs="?", default=1337)
    parser.add_argument("--components", type=int, default=3)
    parser.add_argument("--dm3", action="store_true", help="from a .dm3 file too")
    parser.add_argument("--folder", help="where the temporary files go; they take up to 2.3 cubes")
    parser.add_argument("--make", type=Path, help=argparse.SUPPRESS)
    arguments, flags = parser.parse_known_args()
    if arguments.make:
        return make(arguments, arguments.make)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        # A child inherits its parent's peak, so the parent must stay small.
        subprocess.run([sys.executable, *sys.argv, "--make", folder], check=True)
        rows = [measure(arguments, source, flags) for source in sorted(Path(folder).glob("large.*"))]
    size = arguments.side**2 * arguments.channels * 4 / 1e9
    header = ["file", "components", "peak memory (GB)", "processor seconds", "NMSE of 8 rows"]
    show(f"{arguments.side}² × {arguments.channels}, {size:.1f} GB", header, rows)


if __name__ == "__main__":
    main()
