"""Beam damage, on passes whose every state is known."""

from dataclasses import replace

import dask.array as da
import hyperspy.api as hs
import numpy as np
import pytest
from burning import DOSE, ENERGIES, FILM, GRAIN, X, frames, recorded, state
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._io import scratch
from eels_inpaint._io.layouts.ingest import acquire
from eels_inpaint._io.sampling_spec import SamplingSpec
from eels_inpaint._reconstruction import beam_damage
from eels_inpaint._reconstruction.instrument.dose import doses
from eels_inpaint._reconstruction.instrument.local_mean import LocalMean
from eels_inpaint._reconstruction.instrument.registration import register_frames
from eels_inpaint._reconstruction.instrument.scan_path import ScanPath

PRISTINE = state(0, 3.0)


def error(fit, truth):
    return np.sum((fit.signal().data - truth) ** 2) / np.sum((truth - truth.mean(axis=(0, 1))) ** 2)


def test_the_fit_is_the_sample_before_the_beam(damaged_fit):
    stack, masks = frames()
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        mixed = ei.fit(stack, "3S", mask=masks, correct=["current"])
    assert mixed.damage is None
    assert error(damaged_fit, PRISTINE) < min(0.03, error(mixed, PRISTINE) / 20)
    outside = np.abs(damaged_fit.signal().data - PRISTINE) > 2 * damaged_fit.std().data
    assert outside.mean() < 0.1
    assert "at zero dose" in str(damaged_fit)
    assert not damaged_fit.warnings


def test_the_critical_dose_is_in_electrons_or_else_in_passes(damaged_fit):
    value, std = damaged_fit.damage.critical_dose
    assert damaged_fit.damage.units == "e/Å²"
    assert abs(value - 3 * DOSE) < 3 * std < 0.4 * value
    template = damaged_fit._state.template.detached()
    del template.source.metadata.Acquisition_instrument.TEM.beam_current
    damage = ei.Fit(replace(damaged_fit._state, template=template)).damage
    assert (damage.units, damage.critical_dose.value) == ("passes", pytest.approx(value / DOSE, rel=1e-3))


def test_any_dose_can_be_shown_and_saved(damaged_fit, tmp_path):
    later = damaged_fit.damage.at(4 * DOSE)
    assert error(later, state(4, 3.0)) < 0.02
    assert "after 4e+03 e/Å²" in str(later)
    truth = state(4, 3.0)[..., (ENERGIES >= 340) & (ENERGIES < 360)].sum(axis=-1)
    np.testing.assert_allclose(later.map((340, 360)).value.data, truth, rtol=0.12)
    later.save(tmp_path / "later.hspy")
    again = ei.load_fit(tmp_path / "later.hspy").damage
    np.testing.assert_array_equal(again.at(0).signal().data, damaged_fit.signal().data)
    assert again.critical_dose == damaged_fit.damage.critical_dose
    with pytest.raises(ValueError, match="which the sample received"):
        again.at(100 * DOSE)


def test_it_prints_and_plots_what_changed(damaged_fit):
    assert "near 285 eV" in str(damaged_fit.damage)
    course = damaged_fit.damage.plot().axes[1]
    dose, share = course.lines[0].get_xydata().T
    np.testing.assert_allclose(share, np.expm1(-dose / 3 / DOSE) / np.expm1(-2.5), atol=0.06)


@pytest.mark.parametrize("counts", [0.3, 300])
def test_none_is_found_where_there_is_none(counts):
    stack, masks = frames(critical=np.inf, counts=counts)
    fit = ei.fit(stack, mask=masks)
    assert fit.damage is None
    assert not fit.warnings


def test_half_a_count_in_a_channel_shows_it():
    stack, masks = frames(24, 8.0, counts=0.8)
    assert ei.fit(stack, mask=masks).damage is not None


def test_damage_that_is_mostly_done_in_the_first_frame_gives_that_frame(tmp_path):
    stack, masks = frames(critical=0.55, counts=3000)
    with pytest.warns(ei.ReconstructionWarning, match="that of the first good frame alone"):
        fit = ei.fit(stack, mask=masks)
    assert error(fit, state(0.5, 0.55, 3000)) < 0.002
    assert "this is the sample after" in str(fit)
    fit.save(tmp_path / "fit.hspy")
    extrapolated = ei.load_fit(tmp_path / "fit.hspy").damage.at(0)
    assert error(extrapolated, 100 * PRISTINE) < error(fit, 100 * PRISTINE) / 10


def test_one_random_scan_of_our_own_sample_is_restored():
    sample = ei.data.sample((40, 40), 120, snr=35)
    scanned = sample.measure(0.4, flaws=ei.data.Flaws(damage=1.5))
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        mixed = scanned.fit("3S", correct=["drift", "current"])
    assert error(scanned.fit(), sample.truth.data) < error(mixed, sample.truth.data) / 4


def test_drifting_frames_of_few_counts_are_registered():
    path = np.outer(np.linspace(-1.5, 1.5, 16), [1, -0.5])
    truth = state(0, 1.0, counts=1.5)
    stack = [ndimage.shift(truth, (*step, 0), order=1, mode="nearest") for step in path]
    counts = hs.signals.Signal1D(np.random.default_rng(0).poisson(stack).astype(np.uint8))
    drift = ei.fit(counts, "3S", mask=[np.ones(X.shape, bool)] * 16, correct=True).instrument.drift.data
    np.testing.assert_allclose(drift[:, :: X.size].T, path, atol=0.4)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("energy_jump", "current_jump"), [(4.0, 0.0), (0.0, 0.2)])
def test_frames_that_also_jump_in_energy_or_current_are_registered(energy_jump, current_jump, seed):
    """The jumps outweigh this faint particle. Unless they are undone first, frames move to hide them."""
    rng = np.random.default_rng(seed)
    path = rng.normal(0, 1, (6, 2))
    path -= path.mean(axis=0)
    particle = special.expit(7 - np.hypot(*(np.indices((28, 28)) - 13)))[..., None]
    truth = 300 * (FILM + 0.15 * particle * (GRAIN - FILM))
    stack = []
    for step in path:
        current = np.exp(rng.normal(0, current_jump))
        moved = ndimage.shift(truth, (*step, rng.normal(0, energy_jump)), mode="nearest")
        stack.append(current * moved[3:-3, 3:-3])
    counts, masks = recorded(stack, seed)
    drift = ei.fit(counts, "3S", mask=masks, correct=True).instrument.drift.data
    np.testing.assert_allclose(drift[:, :: masks[0].size].T, path, atol=0.5)


def test_bright_frames_of_a_lattice_are_registered_to_a_small_part_of_a_pixel():
    path, (y, x) = np.outer(np.linspace(-1.2, 1.2, 10), [0.6, 0.8]), np.indices(X.shape)
    waves = np.array([np.cos(0.9 * (y - dy)) + np.cos(0.8 * (x - dx)) for dy, dx in path])
    values = 50 * np.exp(waves).reshape(-1, 1) + np.random.default_rng(0).normal(size=(waves.size, 1))
    passes, sent = np.repeat(np.arange(10), X.size), np.tile(np.column_stack([y.ravel(), x.ravel()]), (10, 1))
    found = register_frames(values, ScanPath(X.shape, 1.0 * sent, passes=passes), 1.0 * sent)
    np.testing.assert_allclose(found, -path[passes], atol=0.04)


def test_frames_of_oblique_stripes_are_registered_across_them():
    path, (y, x) = np.linspace(-0.6, 0.6, 8), np.indices(X.shape)
    stripes = np.array([np.cos(0.5 * (y + x - 2 * step)) for step in path])
    values = 50 * stripes.reshape(-1, 1) + np.random.default_rng(0).normal(size=(stripes.size, 1))
    passes, sent = np.repeat(np.arange(8), X.size), np.tile(np.column_stack([y.ravel(), x.ravel()]), (8, 1))
    found = register_frames(values, ScanPath(X.shape, 1.0 * sent, passes=passes), 1.0 * sent)
    np.testing.assert_allclose(found.mean(axis=1), -path[passes], atol=0.05)


@pytest.mark.parametrize("lazy", [False, True])
def test_frames_stay_small_integers(lazy, monkeypatch):
    monkeypatch.setattr(scratch, "_IN_MEMORY", 1000)
    stack, masks = frames(3)
    data = stack.data
    if lazy:
        stack = stack.as_lazy()
        stack.data = da.from_array(data, (3, 7, 5, -1))
    listed = acquire(stack, SamplingSpec(masks)).visit_list.spectra
    assert listed.dtype == np.uint16
    np.testing.assert_array_equal(listed, data.reshape(-1, len(ENERGIES)))


def test_the_dose_is_the_sum_over_earlier_visits():
    positions = (
        np.column_stack(np.divmod(np.random.default_rng(0).permutation(X.size)[:60], X.shape[1])) * 1.0
    )
    apart = np.sum((positions[:, None] - positions) ** 2, axis=-1)
    direct = np.sum(np.exp(-apart / 8) / (8 * np.pi) * (np.tri(60) - np.eye(60) / 2), axis=1)
    np.testing.assert_allclose(
        doses(ScanPath(X.shape, positions, np.arange(60)), positions, 2.0), direct, atol=1e-4
    )


@given(seed=st.integers(0, 99), width=st.sampled_from([0.3, 1.0, 3.0]))
def test_a_contrast_has_its_transpose_and_no_level(seed, width):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 19, (150, 2))
    around, (a, b) = LocalMean(ScanPath(X.shape, positions), positions, width), rng.normal(size=(2, 150, 1))
    assert np.sum(a * around.contrast(b)) == pytest.approx(
        np.sum(around.transposed_contrast(a) * b), abs=1e-4
    )
    np.testing.assert_allclose(around.contrast(np.ones((150, 1))), 0, atol=1e-5)


def test_the_command_tells_of_it(tmp_path):
    frames()[0].save(tmp_path / "frames.hspy")
    CliRunner().invoke(
        main, ["reconstruct", str(tmp_path / "frames.hspy"), "--fit", "-o", str(tmp_path / "out")]
    )
    (summary,) = (tmp_path / "out").glob("*.csv")
    assert "critical dose" in summary.read_text("utf-8")


def test_a_plan_scores_the_map_that_is_wanted():
    reference = frames(1, np.inf, 300)[0].inav[:, :, 0]
    options = {"ratios": (0.3,), "patterns": ["blue_noise"], "dose": 1}
    of_map = ei.plan_dose(reference, window=(340, 360), background=(300, 335), **options)
    assert of_map.full_scan_error > 10 * ei.plan_dose(reference, **options).full_scan_error


@pytest.mark.slow
def test_a_plan_with_damage_gives_the_exposure(damaged_fit):
    reference = frames(1, np.inf)[0].inav[:, :, 0]
    plan = ei.plan_dose(reference, ratios=(0.3,), patterns=["uniform"], damage=damaged_fit.damage)
    assert plan.passes * plan.dwell_time * DOSE == pytest.approx(plan.total_dose, rel=1e-3)
    assert plan.current == pytest.approx(16.02)
    assert plan.total_dose / plan.passes < 0.3 * 3 * DOSE
    assert plan.full_scan_error < plan.by_dose[min(plan.by_dose)]
    assert "ms a pixel at 16 pA" in plan.advice
    with pytest.raises(ValueError, match="both need their dose"):
        ei.plan_dose(frames(1, with_dose=False)[0].inav[:, :, 0], damage=damaged_fit.damage)


def test_a_law_that_does_not_survive_its_refit_is_not_applied(monkeypatch):
    """The second calibration finds another current, under which no law explains the spectra."""
    calibrate_again = beam_damage._calibrate_again

    def find_another_current(signals, settings):
        monkeypatch.setattr(beam_damage, "fit_damage", lambda *_: None)
        (calibration,) = calibrate_again(signals, settings)
        current = np.linspace(0.9, 1.1, len(calibration.corrections.current))
        return [replace(calibration, corrections=replace(calibration.corrections, current=current))]

    monkeypatch.setattr(beam_damage, "_calibrate_again", find_another_current)
    stack, masks = frames()
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        fit = ei.fit(stack, "3S", mask=masks, correct=["current", "damage"])
    with pytest.warns(ei.ReconstructionWarning, match="change with time"):
        mixed = ei.fit(stack, "3S", mask=masks, correct=["current"])
    assert fit.damage is None
    np.testing.assert_array_equal(fit.signal().data, mixed.signal().data)


def test_a_drift_that_does_not_settle_beside_the_damage_is_told(monkeypatch):
    monkeypatch.setattr(beam_damage._LawFitter, "refit", lambda *_: 1.5)
    stack, masks = frames()
    with pytest.warns(ei.ReconstructionWarning, match="still moved by 1.5 pixels"):
        ei.fit(stack, "3S", mask=masks, correct=["damage"])
