"""The time from a file to its elemental maps, beside exspy's model fit of the same file.

    python benchmarks/elements_speed.py [FOLDER]

The folder holds cuzn.hspy. See docs/citing.md. All times are processor seconds.

exspy fits each pixel by itself, and is slow. So it fits only the first rows of the map, and that time is
scaled up to all. It is told the elements, and uses its hydrogenic cross-sections, which need no download. We
denoise the whole map, find the elements, and give maps of their amounts and per cent with error bars.
"""

import sys
import time

import hyperspy.api as hs
from common import real_file, show

import eels_inpaint as ei

EXSPY_ROWS = 5  # of the map's 50
ROUNDS = 3


def timed(job):
    """The result, and the processor time."""
    start = time.process_time()
    result = job()
    return result, time.process_time() - start


def time_ours(path):
    """The seconds of each step."""
    fit, fitting = timed(lambda: ei.fit(path, show_progressbar=False))
    _, finding = timed(fit.edges)
    _, mapping = timed(fit.elements)
    return fitting, finding, mapping


def time_exspy(path):
    """The seconds for the whole map. Only those of `multifit` are scaled up."""

    def build_model():
        signal = hs.load(path)
        signal.change_dtype("float64")
        signal.add_elements(["Cu", "Zn"])
        return signal.inav[:, :EXSPY_ROWS].create_model(GOS="hydrogenic"), len(signal.data)

    (model, n_rows), building = timed(build_model)
    _, fitting = timed(lambda: model.multifit(kind="smart"))
    return building + fitting * n_rows / EXSPY_ROWS


def main(path):
    first = time_ours(path)
    later = min((time_ours(path) for _ in range(ROUNDS)), key=sum)
    exspy = time_exspy(path)
    # The first call also loads the compiled solver, and calculates the atoms of copper and zinc.
    rows = [
        [name, *steps, sum(steps), sum(steps) / exspy] for name, steps in (("first", first), ("later", later))
    ]
    show(
        f"Seconds for cuzn.hspy. exspy takes {exspy:.0f}, scaled up from {EXSPY_ROWS} rows",
        ["call", "read and fit", "find the edges", "map the elements", "total", "over exspy's"],
        rows,
        2,
    )


if __name__ == "__main__":
    main(real_file("cuzn.hspy", *sys.argv[1:]))
