"""Maps of phases beside those of NMF and SISAL, their error bars, and the time on a large fit.

HyperSpy's NMF needs scikit-learn, which the extra `benchmarks` installs.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from common import show
from scipy import ndimage, optimize

import eels_inpaint as ei

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import mixed

SHAPE = (32, 36)
VALENCES = np.array([mixed.spectrum({"Mn": 0.08, "O": 0.15}, manganese_shift=shift) for shift in (0, 1.5)])
SAMPLES = {
    "Grains of three oxides": lambda rng: (mixed.grains(SHAPE, 3, rng), mixed.OXIDES),
    "Particles on a film": lambda rng: (mixed.on_a_film(SHAPE), mixed.OXIDES[:2]),
    "Two valences": lambda rng: (mixed.grains(SHAPE, 2, rng), VALENCES),
}


def matched(truth, maps):
    """The row of `maps` for each row of `truth`, and one less the worst of their correlations."""
    correlations = np.nan_to_num(np.corrcoef(truth, maps)[: len(truth), len(truth) :])
    rows, columns = optimize.linear_sum_assignment(-correlations)
    return columns, 1 - correlations[rows, columns].min()


def compare(amounts, spectra, seed):
    """NMF and SISAL are told the number of phases."""
    count = len(spectra)
    truth = amounts.reshape(-1, count).T
    signal = mixed.signal_of(amounts, spectra, seed)
    fit = ei.fit(signal, show_progressbar=False)
    phases = fit.phases()
    signal.decomposition(
        algorithm="NMF", output_dimension=count, max_iter=1000, random_state=0, print_info=False
    )
    sisal = ei.unmix(fit, count, normalize=True).abundances.data.reshape(count, -1)
    others = [matched(truth, maps)[1] for maps in (signal.learning_results.loadings.T, sisal)]
    if len(phases) != count:
        return [0, 1, *others, np.nan]
    values, stds = (np.array([phase.map[part].data.ravel() for phase in phases]) for part in (0, 1))
    order, error = matched(truth, values)
    scaled = truth * (np.sum(values[order] * truth, axis=1) / np.sum(truth**2, axis=1))[:, None]
    missed = np.abs(values[order] - scaled) > 1.96 * stds[order]
    return [1, error, *others, missed[truth > 0.02].mean()]


def large():
    """A fifth of 256 × 256 × 1337."""
    rng = np.random.default_rng(0)
    amounts = mixed.grains((32, 32), 3, rng)
    small = mixed.expected_counts(amounts, mixed.OXIDES, dose=1e3).astype(np.float32)
    small = ndimage.zoom(small, (1, 1, 1337 / small.shape[2]), order=1)
    scan = ei.scans.uniform((256, 256), 0.2)
    cube = np.zeros((256, 256, 1337), np.float32)
    y, x = np.nonzero(scan.mask)
    cube[y, x] = rng.poisson(small[y // 8, x // 8])
    energies = np.linspace(*mixed.ENERGIES[[0, -1]], 1337)
    fit = ei.fit(mixed.as_eels(cube, energies, seed=None), scan=scan, correct=False, show_progressbar=False)
    rows = []
    for call in ("first", "second"):
        start, processor = time.perf_counter(), time.process_time()
        phases = fit.phases()
        rows.append([call, len(phases), time.perf_counter() - start, time.process_time() - processor])
    show("On 256 × 256 × 1337", ["call", "phases", "seconds", "of the processor"], rows)
    tracemalloc.start()
    fit.phases()
    print(
        f"\nIt allocates at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB. The cube has "
        f"{cube.nbytes / 1e6:.0f}."
    )
    return fit


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(4000, 4000 + parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    table = []
    for name, sample in SAMPLES.items():
        results = np.array([compare(*sample(np.random.default_rng(seed)), seed) for seed in seeds])
        table.append([name, f"{results[:, 0].sum():.0f} of {len(seeds)}", *np.max(results[:, 1:], axis=0)])
    header = ["sample", "counted right", "phases", "NMF", "SISAL", "outside the 95 % interval"]
    show("One less the correlation with the true map, for the worst phase and seed", header, table, 2)
    large()
