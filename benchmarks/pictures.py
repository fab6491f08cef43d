"""The manual's pictures of real data, and the numbers of its worked example.

python benchmarks/pictures.py [DATA] docs/images
"""

import sys

import numpy as np
from common import real_folder, save

import eels_inpaint as ei


def worked_example(path):
    fit, layer = ei.load(path, ratio=0.3).fit(), np.zeros((49, 6), bool)
    layer[20:26] = True
    maps = fit.elements()
    print(
        fit,
        *(maps.composition(region) for region in (layer, np.roll(layer, -18, 0), np.roll(layer, 20, 0))),
        sep="\n",
    )
    return {
        "strip_edges": fit.edges().plot(),
        "strip_maps": maps.plot(),
        "strip_model": maps.plot_model(layer),
    }


if __name__ == "__main__":
    *given, folder = sys.argv[1:]
    data = real_folder(["particles.hspy", "strip.dm3"], *given)
    figures = {
        "phases": ei.fit(data / "particles.hspy").phases().plot(),
        **worked_example(data / "strip.dm3"),
    }
    for name, figure in figures.items():
        save(figure, folder, name)
