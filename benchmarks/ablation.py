"""What each optional step of a fit gains, and what it costs.

    python benchmarks/ablation.py [--only NAME ...] [--cases NAME ...] [--seeds N ...] [--record FILE]

Each case is fitted once as it is, and once more for each step, with that step switched off. The package has
no such switches: `STEPS` replaces private functions by stand-ins that do nothing.

A gain is 1 − (score with the step) / (score without it), so it is positive where the step helps. The scores
are the mean squared errors of the cube, of an edge's map, and of that map on a small feature. Error bars are
judged by the share of the truth outside 2σ, which should be 4.6 %, and by the interval score of Gneiting and
Raftery (2007), which also punishes bars that are needlessly wide.

Real files are scored on their hidden pixels. These hold noise that no fit can predict, so gains look smaller
there, and error bars, which are for the noise-free truth, are not scored.

The search for a covariance takes discrete turns, so one seed's gain can be several per cent by luck. Repeat a
close call with more seeds.
"""

import argparse
import contextlib
import dataclasses
import json
import pkgutil
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import hyperspy.api as hs
import numpy as np
from common import real_folders, show
from reference_fits import as_eels
from scipy import ndimage, spatial, special

import eels_inpaint as ei

# Stand-ins. Each takes the package's own function or constant, and returns what is put in its place.


def set_to(value):
    """Another value for a constant."""
    return lambda original: value


def replaced_by(function):
    """Another function, with the same arguments."""
    return lambda original: function


def returning(value):
    """A function that always gives this value."""
    return replaced_by(lambda *arguments, **options: value)


def passing(position):
    """A function that hands back one of its arguments unchanged. In a method, `self` is at position 0."""
    return replaced_by(lambda *arguments, **options: arguments[position])


def zeros_like_argument(position):
    """A function that gives a zero for each row of one of its arguments."""
    return replaced_by(lambda *arguments: np.zeros(len(arguments[position])))


def wrapped_by(function):
    """A function that is given the original as its first argument, to switch off only a part of it."""
    return lambda original: lambda *arguments, **options: function(original, *arguments, **options)


def without_settings(*names):
    """A table of the settings that a search tries, less these."""

    def reduce_table(table):
        if missing := set(names) - set(table):
            raise KeyError(f"The search has no setting {missing}.")
        return {name: values for name, values in table.items() if name not in names}

    return reduce_table


def skip_second_descent(descend, search, kernel, steps):
    """The kernel that the second pilot steers keeps the settings of the first."""
    return kernel if kernel.pilot == "second" else descend(search, kernel, steps)


def skip_second_pilot(descend, search, kernel, steps):
    """No kernel is steered by the second pilot. That pilot is still computed, so more time could be saved."""
    return kernel._replace(pilot="first") if kernel.pilot == "second" else descend(search, kernel, steps)


def choose_single_best(errors, group_of, problem):
    """All the weight of each group of components goes to the predictor with the least held-out error."""
    group_count = group_of.max() + 1
    weights = defaultdict(lambda: np.zeros(group_count))
    for group in range(group_count):
        losses = {member: np.sum(error[:, group_of == group] ** 2) for member, error in errors.items()}
        weights[min(losses, key=losses.get)][group] = 1
    return dict(weights)


def without_regressor(columns):
    """The regressors of the interpolation error's variance, with these columns set to zero."""

    def zero_columns(regressors_of, features, *arguments):
        regressors = regressors_of(features, *arguments)
        regressors[:, columns] = 0
        return regressors

    return wrapped_by(zero_columns)


def skip_line_regressors(error_maps, choice, *arguments):
    """A scan along lines gets the error model of scattered pixels."""
    return error_maps(choice._replace(along_lines=False), *arguments)


def skip_lattice_regressors(error_maps, choice, neighbourhoods, estimate, *arguments):
    """What the lattice models say of their own errors is ignored."""
    estimate = estimate._replace(lattice=estimate.lattice._replace(error_signs=[]))
    return error_maps(choice, neighbourhoods, estimate, *arguments)


def skip_large_gaps(error_maps, choice, neighbourhoods, estimate, *arguments):
    """The variance does not grow towards that of the whole map inside large gaps."""
    distance = estimate.untested.distance
    untested = SimpleNamespace(distance=distance, correlation=lambda component: np.ones(len(distance)))
    return error_maps(choice, neighbourhoods, estimate._replace(untested=untested), *arguments)


def skip_aliasing(error_maps, *arguments):
    """The last argument says whether the scan is periodic."""
    return error_maps(*arguments[:-1], False)


def skip_correlation(error_maps, *arguments):
    """The interpolation errors of different components are taken as uncorrelated."""
    errors = error_maps(*arguments)
    return errors._replace(correlation=np.eye(len(errors.correlation)))


def keep_spikes(sum_covariance, spectra, pilot, positions, despike):
    """The scatter matrix of the spectra as they are."""
    return sum_covariance(spectra, pilot, positions, False)


def keep_basis(pilot, centre, basis, scatter):
    """The mean and the basis as they are, with all of their noise left in."""
    return centre, basis, np.ones((1 + len(basis), len(centre)))


def find_no_weak_components(values, *arguments):
    """No directions, no variances, and nothing unresolved."""
    return np.empty((0, values.shape[1])), np.empty(0), None


def find_no_traces(binned, known, live, *arguments):
    """No spectra, and no coefficients."""
    return np.empty((0, len(live))), np.empty((len(binned), 0))


def ignore_companion(find_subspace, *arguments, covariates=None, **options):
    """The components of a signal, found without the help of a stronger one."""
    return find_subspace(*arguments, **options)


def without_term(artefact):
    """The terms of the regression for the instrument's artefacts, less those of this one."""

    def drop_terms(smooth_terms, *arguments):
        return [term for term in smooth_terms(*arguments) if term.artefact != artefact]

    return wrapped_by(drop_terms)


class Step(NamedTuple):
    """One optional step, and how to switch it off."""

    name: str
    target: str  # a dotted name inside the package
    stand_in: Callable
    cases: tuple[str, ...]  # those on which it can matter
    further: tuple[tuple[str, Callable], ...] = ()  # other targets that go with it, and their stand-ins


ORDINARY = ("tissue", "smooth", "grains", "layers", "particles")
FAINT = ("weak edge", "trace", "faint particles", "low counts", "weak phase", "single counts")
LATTICES = ("lattice", "fine lattice", "lattice on a grid", "real lattice", "real MoS2")
PATTERNS = ("large gaps", "scan lines", "regular grid", "line scan")
REAL_SPECTRA = ("real CuZn", "real particles", "real layers", "real strip", "real EDS")
GUIDED = ("guide", "shifted guide", "false guide", "real CuZn guided")
SCANS = ("all artefacts", "large drift", "energy drift", "drifting lattice")
FRAMES = ("frames", "jumping frames", "faint frames", "damaged frames")
SPATIAL = (*ORDINARY, "low counts", "scan lines", "lattice", *REAL_SPECTRA[:4], "real image")
SPECTRAL = ("tissue", "particles", *FAINT, *REAL_SPECTRA)
BARS = (*ORDINARY, "low counts", "scan lines", "lattice")
SUBTLE = ("tissue", *FAINT[:4], "chemical shift", "real CuZn", "real particles")

RECONSTRUCTION = "_reconstruction."
SUBSPACE = RECONSTRUCTION + "subspace."
INSTRUMENT = RECONSTRUCTION + "instrument."
MODEL = RECONSTRUCTION + "model."
UNCERTAINTY = RECONSTRUCTION + "uncertainty."
GP = RECONSTRUCTION + "solvers.gp."
SEARCH = GP + "search."
ERROR_MAPS = GP + "method.error_maps"
REGRESSORS = GP + "uncertainty.ErrorIndicators.evaluate"
PCA = SUBSPACE + "pca."
PIPELINE = RECONSTRUCTION + "pipeline."
CHECK = UNCERTAINTY + "residual_correction."
CALIBRATION = INSTRUMENT + "calibration."
TERMS = INSTRUMENT + "drift_and_gain.smooth_terms"

# A target is the name by which its caller knows it, which may be in another module than its definition.
# fmt: off
STEPS = [
    # The search for a covariance, in its order.
    Step("nugget groups", SEARCH + "_GROUP_WIDTH", set_to(100), SPATIAL),
    Step("nugget search", SEARCH + "Search.fit_nuggets", passing(1), SPATIAL),
    Step("stationary length", SEARCH + "_STATIONARY_STEPS", without_settings("length"), SPATIAL),
    Step("stationary aspect", SEARCH + "_STATIONARY_STEPS", without_settings("aspect"), SPATIAL),
    Step("stationary smoothness", SEARCH + "_STATIONARY_STEPS", without_settings("smoothness"), SPATIAL),
    Step("steered kernels", SEARCH + "Search.start_steered", passing(1), SPATIAL,
         further=((SEARCH + "_STEERED_STEPS", set_to({})),)),
    Step("steered descents", SEARCH + "_STEERED_STEPS", set_to({}), SPATIAL),
    Step("steered likeness", SEARCH + "_STEERED_STEPS", without_settings("likeness"), SPATIAL),
    Step("steered stretch", SEARCH + "_STEERED_STEPS", without_settings("stretch"), SPATIAL),
    Step("steered length", SEARCH + "_STEERED_STEPS", without_settings("length"), SPATIAL),
    Step("steered blur", SEARCH + "_STEERED_STEPS", without_settings("likeness_blur"), SPATIAL),
    Step("steered smoothness", SEARCH + "_STEERED_STEPS", without_settings("smoothness"), SPATIAL),
    Step("second pilot", SEARCH + "Search.descend", wrapped_by(skip_second_pilot), SPATIAL),
    Step("second descent", SEARCH + "Search.descend", wrapped_by(skip_second_descent), SPATIAL),
    Step("blend of predictors", SEARCH + "fit_blend_weights", replaced_by(choose_single_best), SPATIAL),
    Step("learned power spectrum", SEARCH + "may_be_lattice",
         returning(False), (*LATTICES, *REAL_SPECTRA[:4])),
    Step("periodic residuals", GP + "lattice._residuals_repeat", returning(False), (*LATTICES, "tissue")),
    Step("patch model", SEARCH + "tune_patches", returning([]), LATTICES),
    Step("patch settings", GP + "patches._tune_setting", passing(0), LATTICES),
    Step("fewer folds", SEARCH + "Search._keep_few_folds", returning(None), LATTICES),
    # Corrections of the maps.
    Step("bias regression", GP + "method.remove_bias", passing(0), SPATIAL),
    Step("small features", GP + "method.with_small_features", passing(1), SPECTRAL),
    Step("fading in large gaps", GP + "large_gaps.Untested.correlation",
         replaced_by(lambda untested, component: np.ones(len(untested.distance))), ("large gaps",)),
    Step("guide", GP + "method.assess_guide", returning(None), GUIDED),
    Step("guide trend", GP + "guide._regress_if_significant",
         replaced_by(lambda innovation, residual: np.zeros(innovation.shape[1])), GUIDED),
    Step("guide steering", GP + "guide.steer_by_guide", passing(1), GUIDED,
         further=((GP + "method.steer_by_guide", passing(1)),)),
    Step("guide local weight", GP + "guide._weigh_locally", passing(3), GUIDED),
    Step("guide registration", MODEL + "GuideMatcher.shift_of", returning(np.zeros(2)), GUIDED),
    # The error bars.
    Step("bars: gradient", REGRESSORS, without_regressor([0, 1]), BARS),
    Step("bars: nearby residuals", REGRESSORS, without_regressor([2, 3]), BARS),
    Step("bars: scan lines", ERROR_MAPS, wrapped_by(skip_line_regressors), ("scan lines",)),
    Step("bars: lattice", ERROR_MAPS, wrapped_by(skip_lattice_regressors), LATTICES[:3]),
    Step("bars: large gaps", ERROR_MAPS, wrapped_by(skip_large_gaps), ("large gaps",)),
    Step("bars: aliasing", ERROR_MAPS, wrapped_by(skip_aliasing), ("lattice on a grid",)),
    Step("bars: unseen drift", GP + "uncertainty._KEPT_IF_MISPLACED",
         set_to(0), ("slight drift", "large drift")),
    Step("bars: correlation", ERROR_MAPS, wrapped_by(skip_correlation), BARS),
    Step("bars: edge direction", RECONSTRUCTION + "solvers.errors.EDGE_FRACTION", set_to(0), BARS,
         further=((UNCERTAINTY + "error_model.EDGE_FRACTION", set_to(0)),)),
    Step("bars: small features", GP + "small_features._RELATIVE_ERROR", set_to(0), FAINT),
    Step("bars: faint peaks", GP + "small_features._height_of_peaks", returning(0), FAINT),
    Step("bars: resampling", MODEL + "resampling_variance", returning(0),
         ("energy drift", "sharp edge")),
    Step("bars: damage left in", MODEL + "_FAINT_DAMAGE", set_to(0), ("damaged frames",)),
    Step("bars: misalignment", "results._subjects.widen_map_errors", passing(0), ("weak zero loss",)),
    # The subspace.
    Step("spike removal", PCA + "sum_covariance", wrapped_by(keep_spikes), ("spikes", *REAL_SPECTRA)),
    Step("recurring peaks", SUBSPACE + "covariance.find_recurring",
         replaced_by(lambda peaks, *arguments: np.zeros(len(peaks.rows), bool)),
         ("spikes", "sharp line", "real EDS")),
    Step("flickering channels", PCA + "find_flickering_channels", returning((np.empty(0, int), np.empty(0))),
         ("flicker", *REAL_SPECTRA)),
    Step("basis smoothing", PCA + "smooth_basis", replaced_by(keep_basis), SPECTRAL),
    Step("counts of the mean", SUBSPACE + "smoothing._find_count_keeping_factors",
         returning(1), SPECTRAL[-6:]),
    Step("weak components", SUBSPACE + "weak_components.coherent_directions",
         replaced_by(find_no_weak_components), SPECTRAL),
    Step("chance components", SUBSPACE + "weak_components.are_coherent", returning(True), SPECTRAL),
    Step("traces", PCA + "find_traces", replaced_by(find_no_traces), SPECTRAL),
    Step("shapes in a trace", SUBSPACE + "trace_elements._MOST_TEMPLATES_IN_A_TRACE",
         set_to(1), ("trace", "faint particles")),
    # The model.
    Step("counts kept", MODEL + "with_counts_kept", passing(0), SPECTRAL),
    Step("non-negativity", MODEL + "without_negatives", passing(0), SPECTRAL),
    Step("non-negativity slack", RECONSTRUCTION + "nonnegativity._slack_for_spectra",
         zeros_like_argument(2), SPECTRAL),
    Step("joint components", PIPELINE + "find_subspace", wrapped_by(ignore_companion), ("dual",)),
    Step("joint maps", MODEL + "solve_beside",
         replaced_by(lambda problem, companion, solve: solve(problem)), ("dual",)),
    Step("joint shrinkage", RECONSTRUCTION + "joint_fit._confirmed_fraction", returning(1.0), ("dual",)),
    Step("joint local noise", RECONSTRUCTION + "joint_fit._local_noise_factors", returning(1.0), ("dual",)),
    Step("residual check", CHECK + "shrink_map",
         replaced_by(lambda values, *arguments: np.zeros((2, *values.shape))), SUBTLE),
    Step("check: local noise", CHECK + "ResidualCorrectedCube._measure_excess_noise", returning(1.0), SUBTLE),
    Step("check: outliers", CHECK + "_OUTLIER_LIMIT", set_to(1e9), SUBTLE),
    Step("check: restored contrast", UNCERTAINTY + "shrinkage._RESTORED_CONTRAST", set_to(0), SUBTLE),
    # The instrument.
    Step("drift", TERMS, without_term("drift"), SCANS,
         further=((PIPELINE + "_regress_positions", returning(None)),)),
    Step("lag", TERMS, without_term("lag"), SCANS[:1],
         further=((PIPELINE + "_regress_positions", returning(None)),)),
    Step("afterglow", TERMS, without_term("afterglow"), ("all artefacts", "afterglow")),
    Step("smooth current", TERMS, without_term("current"), ("all artefacts", "current")),
    Step("smooth energy shift", TERMS, without_term("energy_shift"), ("all artefacts", "energy drift")),
    Step("steps in time", INSTRUMENT + "regression.Regression.find_steps", returning([]),
         ("all artefacts", "current")),
    Step("steered drift search", INSTRUMENT + "leave_one_out.LeaveOneOutKriging.steer",
         returning(None), SCANS),
    Step("tuned drift search", INSTRUMENT + "leave_one_out.LeaveOneOutKriging.tuned", passing(1), SCANS),
    Step("robust drift search", INSTRUMENT + "drift_and_gain._T_DEGREES_OF_FREEDOM", set_to(1e6), SCANS),
    Step("coarse drift", INSTRUMENT + "drift_and_gain.SlowSearch.guess_large_drift", returning(None),
         ("large drift", "drifting lattice", "jumping frames")),
    Step("coarse energy drift", CALIBRATION + "coarse_energy_shifts", zeros_like_argument(1),
         ("energy drift", "large energy drift")),
    Step("coarse energy of frames", CALIBRATION + "coarse_shifts_of_passes", zeros_like_argument(1), FRAMES),
    Step("false energy shift", CALIBRATION + "change_left_by_shift", returning(0.0), FRAMES),
    Step("jitter", CALIBRATION + "_find_flicker_and_jitter", passing(3), ("all artefacts", "jitter")),
    Step("ripple", PIPELINE + "remove_ripple", passing(0), ("sharp edge", "energy drift", "jitter")),
    Step("frame registration", CALIBRATION + "register_frames", returning(0.0), FRAMES),
    Step("second look at drift", PIPELINE + "_regress_positions", returning(None), SCANS),
    Step("veto of drift", PIPELINE + "_POORLY_PREDICTED", set_to(np.inf), ("drifting lattice",)),
]
# fmt: on


# The cases.

SHAPE = (56, 56)
Y, X = np.indices(SHAPE)
ENERGIES = np.linspace(200, 700, 200, endpoint=False)  # those of `ei.data.sample`
RATIO = 0.2
MAPPED_ONSET = 600  # eV


class Case(NamedTuple):
    """A measurement, and the answer."""

    fit: Callable  # it takes no arguments, and returns a Fit
    truth: object  # a signal
    window: tuple | None = (MAPPED_ONSET, 630)  # of the map; None for an image
    background: tuple | None = (550, 595)
    feature: np.ndarray | None = None  # the pixels of a small feature, which are also scored alone
    hidden: np.ndarray | None = None  # the pixels on which a real file is scored
    view: str = "map"  # the method of the fit that gives the map


def edge_spectrum(onset):
    """An edge with a white line, in units of the background at 400 eV."""
    above = ENERGIES - onset
    step = np.exp(-above.clip(0) / 80) / (1 + np.exp(-above))
    white_line = np.exp(-0.5 * ((above - 5) / 2.5) ** 2)
    return 0.3 * (step + white_line)


# A background, the edges of two phases, and the edge that is mapped.
SPECTRA = np.array([(ENERGIES / 400) ** -3, *map(edge_spectrum, (285, 456, MAPPED_ONSET))])


def smooth_field(rng, length):
    """A random map between 0 and 1, with this correlation length in pixels."""
    field = ndimage.gaussian_filter(rng.standard_normal(SHAPE), length, mode="wrap")
    return (field - field.min()) / np.ptp(field)


def discs(rng, count, radius):
    """A map that is 1 in discs at random places."""
    centres = rng.uniform(5, SHAPE[0] - 5, (count, 2))
    return np.any([np.hypot(Y - y, X - x) <= radius for y, x in centres], axis=0).astype(float)


def smooth_maps(rng):
    """The amounts of the four `SPECTRA`, which all vary slowly."""
    return np.array([0.7 + 0.6 * smooth_field(rng, 8), *(smooth_field(rng, length) for length in (6, 4, 4))])


def grain_maps(rng):
    """Twelve grains with sharp boundaries, each of its own composition."""
    grain_of = spatial.cKDTree(rng.uniform(0, SHAPE[0], (12, 2))).query(np.dstack([Y, X]))[1]
    maps = ndimage.gaussian_filter(rng.uniform(0, 1, (4, 12))[:, grain_of], (0, 0.7, 0.7))
    maps[0] = 0.7 + 0.6 * smooth_field(rng, 8)
    return maps


def layer_maps(rng):
    """Layers of uneven thickness, nearly parallel to the rows."""
    depth = Y + rng.uniform(-0.1, 0.1) * X + 12 * smooth_field(rng, (5, 40))
    layers = (1 + np.tanh(4 * np.sin(depth / 3))) / 2
    return np.array([0.7 + 0.6 * smooth_field(rng, 8), np.full(SHAPE, 0.5), 1 - layers, layers])


def particle_maps(rng):
    """Particles of six pixels' diameter, on a thin support."""
    particles = ndimage.gaussian_filter(discs(rng, 12, 3), 0.7)
    return np.array([0.3 + particles, 0.3 * smooth_field(rng, 6), np.zeros(SHAPE), 2 * particles])


def lattice_maps(rng, period=7.3):
    """A turned square lattice of two kinds of column. One kind is replaced in a few places."""
    angle = rng.uniform(0, np.pi / 2)
    along = 2 * np.pi * (X * np.cos(angle) + Y * np.sin(angle)) / period
    across = 2 * np.pi * (Y * np.cos(angle) - X * np.sin(angle)) / period
    corners = np.exp(1.5 * (np.cos(along) + np.cos(across) - 2))
    centres = np.exp(1.5 * (-np.cos(along) - np.cos(across) - 2))
    replaced = ndimage.gaussian_filter(discs(rng, 4, period / 2), 1)
    return np.array([0.5 + corners + 0.5 * centres, corners * replaced, centres, corners * (1 - replaced)])


def expected_counts(maps, dose):
    """The cube of these maps. `dose` is the background's counts in the channel at 400 eV."""
    return dose * np.tensordot(maps, SPECTRA, (0, 0))


def random_mask(rng, shape=SHAPE):
    """True at a random fifth of the pixels."""
    return rng.permutation(np.prod(shape)).reshape(shape) < RATIO * np.prod(shape)


def measure_counts(rng, truth, mask=None, feature=None, added=0, **options):
    """A case with shot noise, and whatever the detector has `added`. The order of the scan is not known."""
    signal = as_eels((rng.poisson(truth) + added).astype(np.float32), ENERGIES)
    mask = random_mask(rng) if mask is None else mask
    return Case(partial(ei.fit, signal, mask=mask, **options), as_eels(truth, ENERGIES), feature=feature)


def plain_case(rng, make_maps, dose=1000, mask=None):
    """A sample, measured by a perfect instrument."""
    return measure_counts(rng, expected_counts(make_maps(rng), dose), mask)


def tissue_case(rng, shape=SHAPE, ratio=RATIO):
    """The built-in sample, with Gaussian noise, and its calcium map."""
    seed = int(rng.integers(2**31))
    sample = ei.data.sample(shape, 200, snr=28, random_state=seed)
    signal = sample.measure(ratio, random_state=seed)
    return Case(signal.fit, sample.truth, (345, 360), (320, 342))


def faint_case(rng, count, radius, amount):
    """The mapped edge is only in some discs. An `amount` of 0.05 is about 3σ in one whole spectrum."""
    maps = smooth_maps(rng)
    inside = discs(rng, count, radius)
    maps[3] = amount * inside
    return measure_counts(rng, expected_counts(maps, 1000), feature=inside > 0)


def weak_phase_case(rng):
    """The mapped edge varies over the whole field, by too little for PCA to tell it from noise."""
    maps = smooth_maps(rng)
    variation = smooth_field(rng, 6)
    maps[3] = 0.5 + 0.01 * (variation - variation.mean()) / variation.std()
    return measure_counts(rng, expected_counts(maps, 1000))


def sharp_edge_case(rng):
    """The energy drifts by four channels, under an edge that rises within one channel."""
    scan = ei.scans.uniform(SHAPE, RATIO, random_state=int(rng.integers(2**31)))
    heights = 1 + 0.2 * smooth_field(rng, 5)

    def counts(height, shift):
        above = ENERGIES - shift - MAPPED_ONSET
        background = ((ENERGIES - shift) / 400) ** -3
        return 3000 * (background + height[..., None] * special.ndtr(above) * np.exp(-above.clip(0) / 80))

    x, y = scan.coordinates.T
    shifts = np.linspace(-5, 5, len(scan))[:, None]  # eV
    signal = as_eels(rng.poisson(counts(heights[y, x], shifts)), ENERGIES)
    return Case(partial(ei.fit, signal, scan=scan, in_scan_order=True), as_eels(counts(heights, 0), ENERGIES))


def chemical_shift_case(rng):
    """In one disc, the mapped edge lies 0.4 eV higher. The map is that of its white line's position."""
    maps = smooth_maps(rng)
    maps[3] = 1
    inside = discs(rng, 1, 9)
    change = edge_spectrum(MAPPED_ONSET + 0.4) - SPECTRA[3]
    truth = expected_counts(maps, 1000) + 1000 * inside[..., None] * change
    return measure_counts(rng, truth, feature=inside > 0)._replace(window=(595, 617), view="peak")


def spike_case(rng):
    """X-rays hit one channel in 2 % of the spectra."""
    truth = expected_counts(grain_maps(rng), 1000)
    hit = rng.random(truth.shape) < 0.02 / len(ENERGIES)
    return measure_counts(rng, truth, added=np.where(hit, rng.uniform(500, 5000, truth.shape), 0))


def sharp_line_case(rng):
    """A few particles have a real line, only one channel wide, that looks like a spike."""
    maps = smooth_maps(rng)
    inside = discs(rng, 3, 2.5)
    truth = expected_counts(maps, 1000)
    truth[..., np.searchsorted(ENERGIES, 615)] += 400 * inside
    return measure_counts(rng, truth, feature=inside > 0)


def flicker_case(rng):
    """Three channels, one of them in the map's window, vary by far more than their shot noise."""
    truth = expected_counts(grain_maps(rng), 1000)
    flicker = np.zeros(truth.shape)
    flicker[..., [50, 120, 166]] = rng.normal(0, 300, (*SHAPE, 3))
    return measure_counts(rng, truth, added=flicker)


def large_gap_case(rng):
    """A scan that was stopped after 60 % of its rows."""
    return plain_case(rng, grain_maps, mask=random_mask(rng) & (0.6 * SHAPE[0] > Y))


def guide_case(rng, shift=0.0, false_particles=0):
    """Grains with a dark-field image, which may be displaced, or show particles that the spectra lack."""
    maps = grain_maps(rng)
    image = np.tensordot([0.5, 0.3, 0.6, 1.5], maps, 1)
    if false_particles:
        image += discs(rng, false_particles, 2.5)
    image = ndimage.shift(image, shift, mode="nearest") + rng.normal(0, 0.03, SHAPE)
    return measure_counts(rng, expected_counts(maps, 1000), guide=image)


def scan_case(rng, make_maps, between_pixels=False, **artefacts):
    """A scan in a known, random order, by an instrument with these artefacts."""
    maps = make_maps(rng)
    dose = 3000
    sample = dataclasses.replace(
        ei.data.sample(SHAPE, len(ENERGIES), noise="poisson"),
        abundances=hs.signals.Signal2D(maps),
        endmembers=hs.signals.Signal1D(dose * SPECTRA),
    )
    where = {"ratio": 0.3}
    if between_pixels:
        where = {"scan": ei.scans.Scan.from_coordinates(SHAPE, rng.uniform(0, SHAPE[0] - 1, (900, 2)))}
    signal = sample.measure(**where, flaws=ei.data.Flaws(**artefacts), random_state=int(rng.integers(2**31)))
    return Case(signal.fit, as_eels(expected_counts(maps, dose), ENERGIES))


def frames_case(rng, drift=0.0, energy_jump=0.0, damage=0.0, count=6, dose=100):
    """Full frames. Between them the sample drifts, in pixels, and the energy jumps, in channels.

    `damage` is the share of the mapped edge that the beam removes in the end.
    """
    maps = grain_maps(rng)
    places = np.cumsum(rng.normal(0, drift, (count, 2)), axis=0)
    energy_shifts = rng.normal(0, energy_jump, count)
    # The fit can only know the mean position and the mean energy.
    places -= places.mean(axis=0)
    energy_shifts -= energy_shifts.mean()
    field = np.s_[8:48, 8:48]
    frames = []
    for number in range(count):
        moved = np.array([ndimage.shift(image, places[number], mode="nearest")[field] for image in maps])
        moved[3] *= 1 + damage * np.expm1(-(number + 0.5) / 3)
        spectra = [ndimage.shift(spectrum, energy_shifts[number], mode="nearest") for spectrum in SPECTRA]
        frames.append(rng.poisson(dose * np.tensordot(moved, spectra, (0, 0)).clip(0)))
    masks = [np.ones((40, 40), bool)] * count
    truth = as_eels(expected_counts(maps, dose)[field], ENERGIES)
    return Case(partial(ei.fit, as_eels(np.array(frames), ENERGIES), mask=masks), truth)


def dual_case(rng):
    """A weak signal, recorded with a strong one. Its mapped edge has one particle that the other lacks."""
    maps = grain_maps(rng)
    strong = as_eels(rng.poisson(expected_counts(maps, 3000)), ENERGIES)
    inside = discs(rng, 1, 5)
    maps[3] += inside
    truth = expected_counts(maps, 10)
    weak = as_eels(rng.poisson(truth), ENERGIES)
    mask = random_mask(rng)
    return Case(lambda: ei.fit([strong, weak], mask=mask)[1], as_eels(truth, ENERGIES), feature=inside > 0)


def zero_loss_case(rng):
    """Dual EELS with a jittering energy axis, aligned on a zero-loss peak that is only 100 counts high."""
    losses = np.arange(-6, 20, 0.1)
    jitter = rng.normal(0, 0.25, (24, 24, 1))

    def core_loss(shift):
        return 1500 + 6000 * np.exp(-0.5 * ((losses - 7 - shift) / 0.7) ** 2)

    low = as_eels(rng.poisson(0.5 + 100 * np.exp(-0.5 * ((losses - jitter) / 0.4) ** 2)), losses)
    core = as_eels(rng.poisson(core_loss(jitter)), 700 + losses)
    truth = as_eels(core_loss(np.zeros_like(jitter)), 700 + losses)
    return Case(lambda: ei.fit([low, core])[1], truth, (705, 709), (695, 703), view="peak")


def real_case(rng, name, crop=lambda signal: signal, window=None, background=None, guide=None):
    """A fifth of the pixels of a real file; None if the file is absent."""
    folders = real_folders([name, guide] if guide else [name])
    if not folders:
        return None
    path = folders[0] / name
    signal = crop(hs.signals.Signal2D(np.load(path)) if path.suffix == ".npy" else hs.load(path))
    signal.change_dtype(float)
    mask = random_mask(rng, signal.data.shape[:2])
    options = {"guide": hs.load(folders[0] / guide)} if guide else {}
    return Case(partial(ei.fit, signal, mask=mask, **options), signal, window, background, hidden=~mask)


EVERY_OTHER_PIXEL = (Y % 2 == 0) & (X % 2 == 0)
COPPER = {"name": "cuzn.hspy", "window": (940.0, 1010.0), "background": (740.0, 910.0)}
CASES = {
    "tissue": tissue_case,
    "smooth": partial(plain_case, make_maps=smooth_maps),
    "grains": partial(plain_case, make_maps=grain_maps),
    "layers": partial(plain_case, make_maps=layer_maps),
    "particles": partial(plain_case, make_maps=particle_maps),
    "weak edge": partial(faint_case, count=1, radius=14, amount=0.025),
    "trace": partial(faint_case, count=2, radius=3, amount=0.07),
    "faint particles": partial(faint_case, count=6, radius=2.5, amount=0.12),
    "low counts": partial(plain_case, make_maps=grain_maps, dose=10),
    "single counts": partial(plain_case, make_maps=particle_maps, dose=0.3),
    "weak phase": weak_phase_case,
    "sharp edge": sharp_edge_case,
    "chemical shift": chemical_shift_case,
    "lattice": partial(plain_case, make_maps=lattice_maps),
    "fine lattice": partial(plain_case, make_maps=partial(lattice_maps, period=3.7)),
    "lattice on a grid": partial(plain_case, make_maps=lattice_maps, mask=(Y % 3 == 0) & (X % 3 == 0)),
    "large gaps": large_gap_case,
    "scan lines": partial(plain_case, make_maps=grain_maps, mask=Y % 5 == 2),
    "regular grid": partial(plain_case, make_maps=grain_maps, mask=EVERY_OTHER_PIXEL),
    "line scan": partial(tissue_case, shape=(400,), ratio=0.4),
    "spikes": spike_case,
    "sharp line": sharp_line_case,
    "flicker": flicker_case,
    "guide": guide_case,
    "shifted guide": partial(guide_case, shift=(1.6, -2.3)),
    "false guide": partial(guide_case, false_particles=8),
    "dual": dual_case,
    "weak zero loss": zero_loss_case,
    "all artefacts": partial(scan_case, make_maps=grain_maps, **dataclasses.asdict(ei.data.Flaws.typical())),
    "slight drift": partial(scan_case, make_maps=grain_maps, drift=0.5),
    "large drift": partial(scan_case, make_maps=particle_maps, drift=10),
    "drifting lattice": partial(scan_case, make_maps=lattice_maps, drift=3, lag=0.01),
    "energy drift": partial(scan_case, make_maps=grain_maps, energy_drift=4),
    "large energy drift": partial(scan_case, make_maps=grain_maps, energy_drift=20),
    "jitter": partial(scan_case, make_maps=smooth_maps, jitter=0.5, flicker=0.01),
    "current": partial(scan_case, make_maps=smooth_maps, current=0.15),
    "afterglow": partial(scan_case, make_maps=particle_maps, afterglow=0.05),
    "between pixels": partial(scan_case, make_maps=grain_maps, between_pixels=True),
    "frames": partial(frames_case, drift=0.5),
    "jumping frames": partial(frames_case, drift=2.5, energy_jump=4),
    "faint frames": partial(frames_case, drift=0.3, count=40, dose=3),
    "damaged frames": partial(frames_case, damage=0.6),
    "real CuZn": partial(real_case, **COPPER),
    "real CuZn guided": partial(real_case, **COPPER, guide="cuzn_haadf.hspy"),
    # The zero-loss peak would decide the error alone.
    "real particles": partial(
        real_case,
        name="particles.hspy",
        crop=lambda signal: signal.isig[230.0:450.0],
        window=(345.0, 360.0),
        background=(320.0, 342.0),
    ),
    "real layers": partial(real_case, name="three_layers.hspy"),
    "real strip": partial(real_case, name="strip.dm3"),
    "real EDS": partial(real_case, name="minerals_eds.hspy", crop=lambda eds: eds.inav[:56, :56].isig[:700]),
    "real lattice": partial(real_case, name="lattice_haadf.dm4", crop=lambda image: image.isig[30:94, :]),
    "real MoS2": partial(real_case, name="doped_mos2_haadf.npy", crop=lambda image: image.isig[:64, :64]),
    "real image": partial(real_case, name="particles_haadf.npy", crop=lambda image: image.isig[::2, ::2]),
}


# Scoring.

ERRORS = ("cube", "map", "feature")
OUTSIDE_TWO_SIGMA = 0.0455  # of a normal distribution


def map_of(fit, case):
    """The values and the standard deviations of the case's map."""
    value, std = getattr(fit, case.view)(case.window, background=case.background)
    return value.data, None if std is None else std.data


def true_map_of(case):
    """The same view of the truth. Taking the nearest pixel of a full scan leaves it as it is."""
    if case.window is None:
        return None
    return map_of(ei.fit(case.truth, "nearest", ratio=1), case)[0]


def score_estimate(name, error, std):
    """The mean squared error; and if there are error bars, their interval score and how often they miss."""
    scores = {name: float(np.nanmean(error**2))}
    if std is not None:
        excess = np.maximum(np.abs(error) - 2 * std, 0)
        scores[f"{name} interval"] = float(np.nanmean(4 * std + 2 * excess / OUTSIDE_TWO_SIGMA))
        scores[f"{name} outside"] = float(np.mean(excess > 0))
    return scores


def fit_and_score(case, true_map):
    """The scores of one fit. Its processor time includes that of the map, as a user's would."""
    start = time.process_time()
    fit = case.fit()
    values, std = (None, None) if true_map is None else map_of(fit, case)
    scores = {"seconds": time.process_time() - start}
    cube_error = fit.signal().data.astype(float) - case.truth.data
    if case.hidden is not None:
        scores |= score_estimate("cube", cube_error[case.hidden], None)
        if true_map is not None:
            scores |= score_estimate("map", (values - true_map)[case.hidden], None)
        return scores
    scores |= score_estimate("cube", cube_error, fit.std().data)
    scores |= score_estimate("map", values - true_map, std)
    if case.feature is not None:
        scores |= score_estimate("feature", (values - true_map)[case.feature], std[case.feature])
    return scores


def look_up(target):
    """The object of this name. If the package has none, the script ends."""
    try:
        return pkgutil.resolve_name(f"eels_inpaint.{target}")
    except (ImportError, AttributeError) as error:
        raise SystemExit(f"The package has no {target}. Repoint it in STEPS.") from error


@contextlib.contextmanager
def patched(replacements):
    """Put stand-ins in the place of their targets for a while."""
    with contextlib.ExitStack() as stack:
        for target, stand_in in replacements:
            stack.enter_context(mock.patch(f"eels_inpaint.{target}", stand_in(look_up(target))))
        yield


def targets_of(step):
    """Each target of a step, with its stand-in."""
    return [(step.target, step.stand_in), *step.further]


def timed(seconds_in, target):
    """A stand-in that changes nothing, and adds the processor time of each call to `seconds_in[target]`."""

    def call_and_time(original, *arguments, **options):
        start = time.process_time()
        result = original(*arguments, **options)
        seconds_in[target] = seconds_in.get(target, 0.0) + time.process_time() - start
        return result

    return wrapped_by(call_and_time)


def run_case(name, seed, steps):
    """Yield a record for each of these steps that the case reaches."""
    # The name is part of the seed, so that cases of the same kind do not share one sample.
    case = CASES[name](np.random.default_rng([seed, *name.encode()]))
    if case is None:
        print(f"Skipped {name}: its file is absent. See docs/citing.md.")
        return
    true_map = true_map_of(case)
    functions = {step.target for step in steps if callable(look_up(step.target))}
    seconds_in = {}
    with patched((target, timed(seconds_in, target)) for target in functions):
        with_step = fit_and_score(case, true_map)
    for step in steps:
        if step.target in functions and step.target not in seconds_in:
            continue
        with patched(targets_of(step)):
            without_step = fit_and_score(case, true_map)
        yield {
            "step": step.name,
            "case": name,
            "seed": seed,
            "with": with_step,
            "without": without_step,
            "seconds inside": seconds_in.get(step.target),
        }


# The table.


def mean_gains(records, scores):
    """The gain for each case and score, from the geometric mean of its ratio over the seeds."""
    logs = defaultdict(list)
    for record in records:
        for score in set(scores) & set(record["with"]):
            logs[record["case"], score].append(np.log(record["with"][score] / record["without"][score]))
    return {key: 1 - np.exp(np.mean(values)) for key, values in logs.items()}


def describe_extreme(gains, choose):
    """The greatest or the least gain, and where it was."""
    if not gains:
        return ""
    case, score = choose(gains, key=gains.get)
    return f"{gains[case, score]:+.1%} ({case}, {score.split()[0]})"


def describe_coverage(records):
    """The share of a map outside 2σ with and without the step, in the case where they differ most."""
    shares = defaultdict(list)
    for record in records:
        for score in {"map outside", "feature outside"} & set(record["with"]):
            shares[record["case"], score].append([record["with"][score], record["without"][score]])
    if not shares:
        return ""
    case, score = max(shares, key=lambda key: np.ptp(np.mean(shares[key], axis=0)))
    with_step, without_step = np.mean(shares[case, score], axis=0)
    return f"{with_step:.1%} / {without_step:.1%} ({case}, {score.split()[0]})"


def has_changed(record):
    """Whether any score differs by more than rounding."""
    scores = set(record["with"]) - {"seconds"}
    return any(not np.isclose(record["with"][name], record["without"][name], 1e-6, 0) for name in scores)


def summarise(step, records):
    """One row of the table."""
    records = [record for record in records if record["step"] == step.name]
    if not records:
        return [step.name, "not run", *[""] * 7]
    gains = mean_gains(records, ERRORS)
    interval_gains = mean_gains(records, [f"{name} interval" for name in ERRORS])
    saved = np.median([1 - each["without"]["seconds"] / each["with"]["seconds"] for each in records])
    inside = [each["seconds inside"] / each["with"]["seconds"] for each in records if each["seconds inside"]]
    return [
        step.name,
        f"{sum(map(has_changed, records))} of {len(records)}",
        describe_extreme(gains, max),
        describe_extreme(gains, min),
        f"{np.mean(list(gains.values())):+.1%}",
        describe_extreme(interval_gains, max),
        describe_coverage(records),
        f"{saved:.0%}",
        f"{np.median(inside):.0%}" if inside else "",
    ]


HEADER = [
    "step",
    "fits changed",
    "best gain",
    "worst gain",
    "mean gain",
    "best gain in interval score",
    "outside 2σ, with / without",
    "time saved without",
    "time in its target",
]


def main():
    names = [step.name for step in STEPS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME", help="these steps")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES, metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[2000])
    parser.add_argument("--record", type=Path, help="a file that keeps every score, so that a run can go on")
    arguments = parser.parse_args()
    for step in STEPS:
        for target, stand_in in targets_of(step):
            stand_in(look_up(target))
        if unknown := set(step.cases) - set(CASES):
            raise SystemExit(f"The step {step.name!r} names cases that do not exist: {unknown}.")

    steps = [step for step in STEPS if step.name in arguments.only]
    records = []
    if arguments.record and arguments.record.exists():
        records = [json.loads(line) for line in arguments.record.read_text().splitlines()]
    done = {(record["step"], record["case"], record["seed"]) for record in records}
    # The first fit loads the compiled code, which must not count as the time of any case.
    tissue_case(np.random.default_rng(0), shape=(24, 24)).fit()
    for seed in arguments.seeds:
        for name in arguments.cases:
            wanted = [step for step in steps if name in step.cases and (step.name, name, seed) not in done]
            if not wanted:
                continue
            for record in run_case(name, seed, wanted):
                records.append(record)
                if arguments.record:
                    with arguments.record.open("a") as file:
                        print(json.dumps(record), file=file)
    show("What each step gains", HEADER, [summarise(step, records) for step in steps])


if __name__ == "__main__":
    main()
