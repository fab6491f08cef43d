"""Small fits that between them take every path through the package, by its public API alone.

    python benchmarks/reference_fits.py OUTPUT.npz [CASE ...]

This records what they return. `reference_results.py` runs it on two versions of the package, and compares.
The data are simulated from fixed seeds. A case that no longer takes the path that it is named for fails.
"""

import sys
import tempfile
import traceback
import warnings
from collections.abc import Mapping
from pathlib import Path

import exspy
import hyperspy.api as hs
import numpy as np
from scipy import ndimage, stats

import eels_inpaint as ei

SHAPE = (32, 40)
Y, X = np.indices(SHAPE)
LEFT, RIGHT = X < 10, X >= 30
LINE = hs.roi.Line2DROI(20, 30, 170, 120, linewidth=15)
CARBON, NITROGEN, BEFORE_CARBON = (284, 320), (400, 430), (230, 278)
CASES = {}


def case(function):
    """Register a function that returns its results by name."""
    CASES[function.__name__] = function
    return function


def sample(**options):
    return ei.data.sample(SHAPE, 200, calculated=True, **({"snr": 32} | options))


def as_eels(counts, energies):
    signal = exspy.signals.EELSSpectrum(counts)
    axis = signal.axes_manager[-1]
    axis.offset = energies[0]
    axis.scale = energies[1] - energies[0]
    axis.units = "eV"
    signal.set_microscope_parameters(beam_energy=100, convergence_angle=10, collection_angle=25)
    return signal


def describe(fit):
    """What every fit has."""
    instrument = fit.instrument
    results = {
        "signal": fit.signal(),
        "n_components": fit.n_components,
        "held_out_error": fit.held_out_error,
        "bad_channels": fit.bad_channels,
        "printed": str(fit),
        "has_damage": fit.damage is not None,
        "n_corrected": len(instrument.corrected),
    }
    if fit.has_errors:
        results["std"] = fit.std()
    for flaw in instrument.corrected:
        results[flaw] = getattr(instrument, flaw)
    return results


def describe_spectra(fit):
    """The same, with a map and a spectrum, for a fit of the built-in sample."""
    return describe(fit) | {"map": fit.map(CARBON, background=BEFORE_CARBON), "spectrum": fit.spectrum()}


def describe_damage(fit):
    assert fit.damage is not None, "no damage was found"
    damage = fit.damage
    return describe(fit) | {
        "critical_dose": damage.critical_dose,
        "total_dose": damage.total_dose,
        "halfway": damage.at(damage.total_dose / 2).map(NITROGEN),
    }


def fit_by(method):
    return lambda: describe_spectra(sample().measure(0.3).fit(method))


for _method in ("GP", "3S", "S2N", "CLS", "linear", "nearest"):
    CASES[f"method_{_method}"] = fit_by(_method)


@case
def full_scan_of_few_counts():
    return describe_spectra(ei.fit(sample(snr=8, noise="poisson").noisy))


@case
def guide():
    simulated = sample()
    fit = simulated.measure(0.2).fit(guide=simulated.haadf)
    assert fit.metadata.Reconstruction.guided, "the guide was not used"
    return describe_spectra(fit)


@case
def lattice():
    y, x = np.indices((56, 64))
    atoms = 0.5 + 0.22 * np.cos(1.1 * x + 0.3 * y) + 0.22 * np.cos(1.2 * y - 0.2 * x)
    cube = 1 + atoms[..., None] * np.linspace(0, 1, 40)
    noisy = np.random.default_rng(0).normal(cube, 0.01)
    fit = ei.fit(noisy, ratio=0.15)
    # No smooth interpolation gets this close, from so few pixels.
    assert fit.held_out_error < 0.1, "the lattice was not found"
    return describe(fit)


@case
def line_scan():
    fit = ei.data.sample((150,), 200, calculated=True).measure(0.5).fit()
    return describe_spectra(fit) | {"percent": fit.elements(["C", "N", "O"]).percent}


@case
def image():
    return describe(ei.fit(sample().haadf, mask=ei.scans.uniform(SHAPE, 0.4).mask))


@case
def flawed_instrument():
    fit = ei.data.sample((56, 64), 200, snr=32).measure(0.3, flaws=ei.data.Flaws.typical()).fit()
    assert len(fit.instrument.corrected) == 5, "some flaw was not found"
    return describe_spectra(fit)


@case
def spikes_and_a_dead_channel():
    signal = sample().measure(0.5)
    y, x = np.argwhere(signal.sampling_mask)[100]
    signal.data[y, x, 150] += 5
    signal.data[..., 120] *= 0
    fit = signal.fit()
    assert fit.metadata.Reconstruction.n_spikes, "the spike was not found"
    assert len(fit.bad_channels), "the dead channel was not found"
    return describe_spectra(fit)


@case
def positions_between_pixels():
    positions = np.random.default_rng(0).uniform(0, [SHAPE[1] - 1, SHAPE[0] - 1], (450, 2))
    return describe_spectra(sample().measure(scan=ei.scans.Scan.from_coordinates(SHAPE, positions)).fit())


def fit_frames(expected):
    """A stack of full frames with counting noise."""
    counts = np.random.default_rng(0).poisson(np.clip(expected, 0, None))
    masks = [np.ones(SHAPE, bool)] * len(counts)
    return ei.fit(as_eels(counts, np.linspace(200, 700, 200, endpoint=False)), mask=masks)


@case
def drifting_frames():
    truth = 100 * sample().truth.data
    fit = fit_frames(
        [ndimage.shift(truth, (0.5 * n, -0.7 * n, 0), order=1, mode="nearest") for n in range(5)]
    )
    assert "drift" in fit.instrument.corrected, "the drift was not found"
    return describe_spectra(fit)


@case
def damaged_frames():
    truth = 100 * sample().truth.data
    # The beam takes away a third of the counts past the nitrogen edge, with a critical dose of three frames.
    lost = truth * (np.arange(200) >= 80) / 3
    return describe_damage(fit_frames([truth + lost * np.expm1(-(n + 0.5) / 3) for n in range(8)]))


@case
def damaged_scan():
    signal = ei.data.sample((40, 40), 120, snr=35).measure(0.4, flaws=ei.data.Flaws(damage=1.5))
    return describe_damage(signal.fit())


@case
def dual_eels():
    losses = np.arange(-10, 150, 0.5)
    thickness = (0.3 + 0.4 * X / SHAPE[1])[..., None]
    energy_drift = (Y / SHAPE[0])[..., None]
    # Poisson's law of plural scattering, with Gaussian plasmons at 22 eV.
    low_loss = sum(
        stats.poisson.pmf(n, thickness) * stats.norm.pdf(losses - energy_drift, 22 * n, np.sqrt(0.5 + 9 * n))
        for n in range(8)
    )
    counts = np.random.default_rng(0).poisson(1e5 * low_loss)
    low, core = ei.fit([as_eels(counts, losses), sample().noisy], scan=ei.scans.uniform(SHAPE, 0.4))
    return {
        "low": describe(low),
        "core": describe_spectra(core),
        "thickness": core.thickness(),
        "region_thickness": core.region(RIGHT).thickness(),
        "percent": core.elements(["C", "N", "O"]).percent,
    }


@case
def lazy():
    fit = sample().measure(0.3).as_lazy(chunks=(10, 16, 70)).fit()
    assert not isinstance(fit.signal().data, np.ndarray), "the result is not lazy"
    return describe_spectra(fit)


@case
def saved_and_opened():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.hspy")
        sample().measure(0.3).fit().save(path)
        fit = ei.load_fit(path)
        return describe_spectra(fit) | {"region": fit.region(LEFT).intensity(NITROGEN)}


@case
def views():
    fit = sample().measure(0.4).fit()
    region = fit.region(LEFT)
    return {
        "draw": fit.draw(),
        "residual_map": fit.residual_map(),
        "map": fit.map(NITROGEN),
        "map_above_a_line": fit.map((345, 360), background=[(330, 343), (362, 375)]),
        "profile": fit.map(CARBON, background=BEFORE_CARBON, along=LINE),
        "spectrum": fit.spectrum(LEFT, background=BEFORE_CARBON),
        "peak": fit.peak((280, 310), background=BEFORE_CARBON),
        "ratio": fit.ratio((283, 295), (295, 320), background=BEFORE_CARBON),
        "region_intensity": region.intensity(CARBON, background=BEFORE_CARBON),
        "region_peak": region.peak((280, 310), background=BEFORE_CARBON),
        "region_ratio": region.ratio((283, 295), (295, 320), background=BEFORE_CARBON),
    }


@case
def elements():
    fit = sample().measure(0.4).fit()
    edges = fit.edges()
    maps = fit.elements()
    return {
        "edges": {f"{edge.element} {edge.shell}": (edge.onset, edge.significance) for edge in edges},
        "amounts": maps.amounts,
        "percent": maps.percent,
        "composition": maps.composition(LEFT),
        "ratio": maps.composition(LEFT).ratio("C", "O"),
        "profile": maps.profile(LINE),
        "calibrated": maps.calibrated(LEFT, {"C": 4, "O": 1}).percent,
        "detection_limit": fit.elements(["C", "O", "F"]).not_detected,
        "hydrogenic": fit.elements(["C", "N", "O"], GOS="hydrogenic").amounts,
        "printed": str(maps),
    }


@case
def references_and_unmixing():
    simulated = sample()
    fit = simulated.measure(0.4).fit()
    regions = {name: simulated.abundances.data[n] > 0.8 for name, n in (("resin", 0), ("grain", 3))}
    found = fit.references(regions, (280, 380), background=BEFORE_CARBON, normalise=True)
    unmixed = ei.unmix(fit, 4)
    return {
        "shares": found.shares,
        "shift": found.shift,
        "broadening": found.broadening,
        "average": found.average({"resin": 2, "grain": 3}),
        "composition": found.composition(LEFT),
        "endmembers": unmixed.endmembers,
        "abundances": unmixed.abundances,
        "abundances_std": unmixed.abundances_std,
    }


@case
def studies():
    simulated = sample()
    signal = simulated.measure(0.4)
    plan = ei.plan_dose(simulated, ratios=[0.3], patterns=["uniform"])
    return {
        "cross_validation": signal.cross_validate(["GP", "3S", "linear"], n_folds=2).errors,
        "time_series": signal.reconstruct_frames(2),
        "suggested_scan": signal.suggest_scan(30).path,
        "dose_plan": plan.errors,
        "full_scan_error": plan.full_scan_error,
    }


def flatten(name, result):
    """Yield each array of numbers and each text in a result, under a name like `elements/percent/C/std`."""
    if isinstance(result, hs.signals.BaseSignal):
        yield name, np.asarray(result.data)
        axes = result.axes_manager.navigation_axes + result.axes_manager.signal_axes
        yield f"{name}/axes", np.array([(axis.axis[0], axis.axis[-1]) for axis in axes], float)
        yield f"{name}/kind", np.array(" ".join([type(result).__name__, *(str(axis.units) for axis in axes)]))
    elif isinstance(result, Mapping):
        for key, part in result.items():
            yield from flatten(f"{name}/{key}", part)
    elif hasattr(result, "_asdict"):
        yield from flatten(name, result._asdict())
    elif isinstance(result, str):
        yield name, np.array(result)
    elif result is not None:
        yield name, np.asarray(result, float)


def record(names):
    arrays = {"package": np.array(str(Path(ei.__file__).parent))}
    for name in names:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", ei.ReconstructionWarning)
                warnings.simplefilter("always", ei.SamplingWarning)
                arrays.update(flatten(name, CASES[name]()))
            arrays[f"{name}/warnings"] = np.array("\n".join(sorted({str(each.message) for each in caught})))
        except Exception:  # the other cases still say how far the fault reaches
            arrays[f"{name}/failure"] = np.array(traceback.format_exc())
    return arrays


if __name__ == "__main__":
    output, *chosen = sys.argv[1:]
    if unknown := set(chosen) - set(CASES):
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    hs.preferences.General.show_progressbar = False
    np.savez(output, **record(chosen or CASES))
