"""Edges and lines that only a few spectra hold; and lattices that are easily misplaced."""

from dataclasses import replace

import hyperspy.api as hs
import numpy as np
import pytest
from scipy import ndimage, special

import eels_inpaint as ei
from eels_inpaint._reconstruction.instrument.calibration import Calibration
from eels_inpaint._reconstruction.instrument.corrections import Corrections

pytestmark = pytest.mark.slow

SIDE, CHANNELS = 64, np.arange(300)
Y, X = np.indices((SIDE, SIDE))
SPOTS = np.any([np.hypot(Y - y, X - x) < 3.5 for y, x in ((12, 15), (30, 50), (50, 20), (52, 52))], axis=0)
MATRIX = 100 + (20 + 10 * np.sin(X / 9) * np.cos(Y / 11))[..., None] * np.exp(-CHANNELS / 90)


def fitted(cube, seed=0, ratio=0.25):
    return ei.fit(hs.signals.Signal1D(cube), ratio=ratio, random_state=seed)


@pytest.mark.parametrize("onset", [70, 210])
def test_an_edge_in_a_few_precipitates_is_shown_within_its_error_bars(onset):
    edge = (onset <= CHANNELS) * np.exp(-(CHANNELS - onset).clip(0) / 25)
    truth = MATRIX + SPOTS[..., None] * 4.5 * edge / np.linalg.norm(edge)
    fit = fitted(truth + np.random.default_rng(onset).standard_normal(truth.shape))
    value, std = fit.map((onset, onset + 25))
    window = truth[..., onset : onset + 25].sum(axis=-1)
    assert (value.data - MATRIX[..., onset : onset + 25].sum(axis=-1))[SPOTS].mean() > 0.5 * 4.5 * edge[
        onset:
    ][:25].sum() / np.linalg.norm(edge)
    assert np.mean(np.abs(value.data - window)[SPOTS] > 1.96 * std.data[SPOTS]) < 0.25


def test_an_x_ray_line_in_a_few_precipitates_is_shown():
    lines = np.exp(-0.5 * ((CHANNELS - np.array([[60], [120], [200]])) / 2.5) ** 2)
    truth = 0.1 + np.dstack([3 + np.sin(X / 9), 2 + np.cos(Y / 7), 0.5 * SPOTS]) @ lines
    found = fitted(np.random.default_rng(0).poisson(truth)).map((194, 207)).value.data
    assert found[SPOTS].mean() - found[~SPOTS].mean() > 0.45 * 0.5 * lines[2].sum()


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_no_trace(seed):
    rng = np.random.default_rng(seed)
    noisy = rng.poisson(MATRIX / 40 * 10**seed) if seed else MATRIX + rng.standard_t(6, MATRIX.shape)
    assert fitted(noisy, seed).n_components == 1


def lattice(y, x, period=8.3):
    u, v = (2 * np.pi / period * own for own in (0.9 * y + 0.436 * x, 0.9 * x - 0.436 * y))
    return np.exp(np.cos(u) + np.cos(v))


def test_passes_over_a_perfect_lattice_take_the_smallest_shift():
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (4, 2))
    frames = np.array([lattice(Y + y, X + x) for y, x in offsets - offsets.mean(axis=0)])
    masks = rng.random(frames.shape) < 0.08
    fit = ei.fit(hs.signals.Signal2D((frames + rng.normal(0, 0.3, frames.shape)) * masks), mask=masks)
    assert np.abs(fit.instrument.drift.data).max() < 1.5
    assert np.var(fit.signal().data - lattice(Y, X)) < 0.03 * lattice(Y, X).var()
    assert fit.held_out_error > 1e-4


def test_passes_that_move_by_nearly_half_a_period_are_told_to_be_ambiguous():
    frames = np.array([lattice(Y + 3.2 * number, X + 1.5 * number) for number in range(3)])
    masks = np.random.default_rng(0).random(frames.shape) < 0.15
    with pytest.warns(ei.ReconstructionWarning, match="ambiguous by a whole period"):
        ei.fit(hs.signals.Signal2D(frames * masks), "3S", mask=masks, correct=True)


def test_a_coarse_lattice_on_a_small_map_is_no_worse_than_by_cls():
    truth = lattice(Y[:36, :40], X[:36, :40], 12)
    noisy, mask = (
        truth + np.random.default_rng(0).normal(0, 0.2, truth.shape),
        ei.scans.uniform(truth.shape, 0.15).mask,
    )
    errors = [
        np.var(ei.reconstruct(noisy * mask, method, mask=mask).data - truth) for method in ("GP", "CLS")
    ]
    assert errors[0] < errors[1]


def test_lag_on_a_lattice_is_found_from_the_finished_maps():
    scan, rng = ei.scans.uniform((56, 56), 0.3), np.random.default_rng(0)
    places = scan.coordinates - 0.008 * np.diff(scan.coordinates, axis=0, prepend=scan.coordinates[:1])
    heights = lattice(places[:, 1], places[:, 0], 6.5)[:, None]
    spectra = rng.normal(heights * np.exp(-CHANNELS[:40] / 9) + 5, 0.1)
    fit = ei.fit(hs.signals.Signal1D(spectra), scan=scan, in_scan_order=True)
    assert fit.instrument.lag == pytest.approx((0.008, 0.008), abs=0.0006)


def test_an_energy_drift_far_wider_than_an_edge_is_followed():
    scan, rng = ei.scans.uniform((40, 40), 0.3), np.random.default_rng(0)
    shifts, share = 7 * np.sin(np.linspace(-1.4, 1.4, len(scan))), np.sin(scan.coordinates[:, :1] / 6) ** 2
    line = ndimage.gaussian_filter1d(1.0 * (CHANNELS[:150] > 90) + 6 * (CHANNELS[:150] == 93), 1.0)
    spectra = np.array([ndimage.shift(line, own, mode="nearest") for own in shifts]) * (1 + share) + 1
    fit = ei.fit(
        hs.signals.Signal1D(rng.poisson(2000 * spectra)), "3S", scan=scan, in_scan_order=True, correct=True
    )
    assert np.std(fit.instrument.energy_shift.data - shifts) < 0.1


def test_an_edge_sharper_than_a_channel_does_not_ring_once_its_drift_is_undone():
    scan, rng = ei.scans.uniform((40, 40), 0.3), np.random.default_rng(0)

    def spectra(x, shifts):
        past = CHANNELS[:80] - shifts - 40.5
        edge = special.ndtr(past / 0.4) * np.exp(-past / 30)
        return 3000 * (1 + edge * (1 + 0.1 * np.sin(x / 6)))

    counts = rng.poisson(spectra(scan.coordinates[:, :1], np.linspace(-2, 2, len(scan))[:, None]))
    fit = ei.fit(hs.signals.Signal1D(counts), scan=scan, in_scan_order=True)
    miss = fit.signal().data.mean(axis=0) - spectra(np.arange(40)[:, None], 0)
    assert np.abs(miss.mean(axis=0)).max() < 40


def test_a_drift_that_spoils_the_lattice_is_taken_back(monkeypatch):
    scan, rng = ei.scans.uniform((50, 50), 0.2), np.random.default_rng(0)
    false = replace(
        Corrections.none(len(scan)), drift=np.outer(scan.order[scan.mask] / len(scan) - 0.5, [9, 5])
    )
    monkeypatch.setattr(
        "eels_inpaint._reconstruction.pipeline.calibrate_together", lambda *_: [Calibration(false)]
    )
    truth = lattice(*np.indices((50, 50)), 6.5)[..., None] * np.exp(-CHANNELS[:40] / 9) + 5
    fit = ei.fit(hs.signals.Signal1D(rng.normal(truth, 0.05)), scan=scan)
    assert not fit.instrument.corrected
    assert fit.held_out_error < 0.05


def test_measured_pixels_admit_a_drift_too_slight_to_be_found():
    sample = ei.data.sample((40, 40), 100, snr=45)
    partial = sample.measure(0.15, flaws=ei.data.Flaws(drift=0.5))
    fit, mask = partial.fit(), partial.sampling_mask
    assert np.mean((np.abs(fit.signal().data - sample.truth.data) > 1.96 * fit.std().data)[mask]) < 0.1
