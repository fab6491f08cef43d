"""The manual's pictures of real data, and the numbers of its worked example.

python benchmarks/pictures.py [DATA] docs/images
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from common import real_folder, save

import eels_inpaint as ei

CALCIUM = {"window": (349, 358), "background": (328, 344)}


def particles(path):
    full, sparse = (ei.fit(path, ratio=ratio) for ratio in (1, 0.3))
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.1), layout="constrained")
    full.edges().plot(ax=axes[0])
    full.map(**CALCIUM).plot(ax=axes[1])
    low, high = axes[1].images[0].get_clim()
    sparse.map(**CALCIUM).plot(ax=axes[2], vmin=low, vmax=high)
    for ax, title in zip(
        axes, ("The edges that it found", "Calcium", "From 30 % of the pixels"), strict=True
    ):
        ax.set_title(title, fontsize=10)
    for ax in axes[1:]:
        ax.set_axis_off()
    return figure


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
        "particles": particles(data / "particles.hspy"),
        "phases": ei.fit(data / "particles.hspy").phases().plot(),
        **worked_example(data / "strip.dm3"),
    }
    for name, figure in figures.items():
        save(figure, folder, name)
