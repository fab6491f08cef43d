"""Damage and the instrument's flaws can pass for each other. Each is held against passes that have one."""

import hyperspy.api as hs
import numpy as np
import pytest
from burning import BURNT_FILM, DOSE, ENERGIES, FILM, GRAIN, SHARE, frames, recorded, state
from scipy import ndimage, special
from spectra import bell

import eels_inpaint as ei
from eels_inpaint._reconstruction.instrument import damage
from eels_inpaint._reconstruction.instrument.coarse_drift import change_left_by_shift
from eels_inpaint._reconstruction.instrument.scan_path import ScanPath
from eels_inpaint._reconstruction.subspace.pca import fit_subspace
from eels_inpaint._reconstruction.subspace.spectra import ArraySpectra

MIDDLES = np.arange(10) + 0.5  # of the passes
PRISTINE = state(0, 1.0)


def fitted(expected, seed=0):
    stack, masks = recorded(expected, seed)
    return ei.fit(stack, mask=masks)


def error(fit, truth):
    return np.sum((fit.signal().data - truth) ** 2) / np.sum((truth - truth.mean(axis=(0, 1))) ** 2)


def outside(fit, truth):
    return np.mean(np.abs(fit.signal().data - truth) > 1.96 * fit.std().data)


@pytest.mark.parametrize("seed", range(3))
def test_a_current_with_steps_is_no_damage(seed):
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, len(MIDDLES) * SHARE.size).reshape(-1, *SHARE.shape)
    current = 1 - 0.1 * time + 0.03 * (time > rng.uniform(0.2, 0.4)) - 0.03 * (time > rng.uniform(0.6, 0.8))
    fit = fitted(10 * PRISTINE * current / current.mean(), seed)
    assert fit.damage is None
    assert fit.signal().data.sum() == pytest.approx(10 * PRISTINE.sum(), rel=2e-3)


@pytest.mark.parametrize("channels", [0.3, 0.8, 3])
def test_a_drift_of_the_energy_is_no_damage(channels):
    def seen(shift):
        energies = ENERGIES - 2.5 * shift
        return (
            300 * (energies / 250) ** -3 * (1 + 2 * bell(energies, 300, 6) + SHARE * bell(energies, 380, 8))
        )

    fit = fitted([seen(channels * (middle / 10 - 0.5)) for middle in MIDDLES])
    assert fit.damage is None


def test_a_loss_of_counts_alone_is_the_current_and_a_note_says_what_else_it_may_be():
    expected = np.array([PRISTINE * (0.7 + 0.3 * np.exp(-middle / 3)) for middle in MIDDLES])
    fit = fitted(expected)
    assert (fit.damage, fit.instrument.corrected, fit.warnings) == (None, ("current",), ())
    assert "A loss of mass" in str(fit)
    assert outside(fit, expected.mean(axis=0)) < 0.1


@pytest.mark.parametrize("count", [4, 6])
def test_a_slight_change_beside_a_loss_of_mass_is_undone_or_else_noted(count):
    first = 10 * PRISTINE
    change = 120 * bell(ENERGIES, 285, 4) - 0.2 * first
    expected = [first + change * -np.expm1(-middle / 5) for middle in MIDDLES[:count]]
    if count == 4:  # too few witnesses of a trend
        fit = fitted(expected)
        assert fit.damage is None
        assert "A loss of mass" in str(fit)
    else:
        assert fitted(expected).signal().data.sum() == pytest.approx(first.sum(), rel=0.01)


def test_damage_that_sets_in_late_is_followed():
    fit = fitted([state((middle / 4) ** 3, 1.0, 300) for middle in MIDDLES])
    value, std = fit.damage.critical_dose
    assert error(fit, 10 * PRISTINE) < 0.005
    assert abs(value - 4 * DOSE) < 2 * std < 0.5 * value


@pytest.mark.parametrize("is_blurred", [False, True])
def test_a_shift_is_believed_only_if_it_explains_the_change(is_blurred):
    channels, shifts = np.arange(200), np.linspace(-2, 2, 10)
    moved = np.array([1 + special.expit(channels - 100 - shift) for shift in shifts])
    blurred = np.array([ndimage.gaussian_filter1d(moved[5], 3 + shift) for shift in shifts])
    passes, positions = np.repeat(np.arange(10), 100), np.tile(np.argwhere(np.ones((10, 10))), (10, 1))
    counts = np.random.default_rng(0).poisson(300 * (blurred if is_blurred else moved)[passes])
    raw = fit_subspace(ArraySpectra(counts, np.ones(1000, bool)), 1.0 * positions)
    visits = ScanPath((10, 10), 1.0 * positions, passes=passes)
    assert (change_left_by_shift(raw, visits, shifts[passes]) > 0.5) == is_blurred


@pytest.mark.slow
def test_grains_that_change_do_not_drift():
    y, x = np.indices((36, 36))
    grain = ndimage.gaussian_filter(1.0 * (y + 0.4 * x > 24), 1)[..., None]

    def after(dose):
        film = BURNT_FILM + (FILM - BURNT_FILM) * np.exp(-dose / 5)
        return 30 * ((1 - grain) * film + grain * GRAIN * (0.6 + 0.4 * np.exp(-dose / 2)))

    fit = fitted([after(middle) for middle in MIDDLES])
    assert error(fit, after(0)) < 0.01
    assert fit.instrument.rejected == ()


def test_a_law_from_some_tiles_restores_all(damaged_fit, monkeypatch):
    monkeypatch.setattr(damage, "_ENOUGH_MEASUREMENTS", 2000)
    monkeypatch.setattr(damage, "_IN_A_TILE", 150)
    stack, masks = frames()
    fit = ei.fit(stack, mask=masks)
    assert fit.damage.critical_dose != damaged_fit.damage.critical_dose
    assert error(fit, PRISTINE) < 2 * error(damaged_fit, PRISTINE)


@pytest.mark.filterwarnings("ignore::eels_inpaint.ReconstructionWarning")
def test_single_counts_are_kept_once_the_damage_is_taken_out():
    channels = np.arange(400)
    first = 0.001 + 6 * bell(channels, 100, 6) + 8 * SHARE * bell(channels, 250, 6)
    last = 0.8 * ndimage.gaussian_filter1d(first, 4)
    fit = fitted([last + (first - last) * np.exp(-middle / 4) for middle in MIDDLES])
    assert fit.signal().data.sum() == pytest.approx(first.sum(), rel=0.04)
    assert fit.n_components < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model does not explain")
def test_real_counts_that_are_dealt_out_to_passes_show_none(shared):
    counts = hs.load(shared / "particles.hspy").data.clip(0).round().astype(int)
    passes = np.moveaxis(np.random.default_rng(0).multinomial(counts, np.ones(10) / 10), -1, 0)
    assert ei.fit(hs.signals.Signal1D(passes), mask=[np.ones((32, 32), bool)] * 10).damage is None


@pytest.mark.slow
def test_a_drift_of_the_energy_on_a_plain_background_is_no_change_of_valence():
    def seen(shift):
        energies = ENERGIES - 2.5 * shift
        return 200 * (0.3 + SHARE) * (energies / 250) ** -4 * (1 + 0.2 * special.expit((energies - 380) / 5))

    assert fitted([seen(0.25 * (middle - 5)) for middle in MIDDLES]).damage is None
