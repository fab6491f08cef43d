"""What the components miss, the measured spectra still show: in maps, profiles and regions."""

from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectra import bell
from two_lines import BEFORE, ENERGIES, INSIDE, LINE, SECOND, X, measured

import eels_inpaint as ei
from eels_inpaint._reconstruction.uncertainty import residuals
from eels_inpaint._reconstruction.uncertainty.shrinkage import shrink_map
from eels_inpaint._utils import threads

pytestmark = pytest.mark.filterwarnings("ignore:A drift of the energy axis", "ignore:The counts before")


@pytest.fixture(scope="module")
def shifted():
    """With one component, which cannot hold the shift."""
    return ei.fit(measured(shift=0.1), ratio=0.3, n_components=1)


def contrast(image):
    return image[INSIDE].mean() - image[~INSIDE].mean()


def test_a_shift_that_no_component_holds_is_in_the_map_and_the_profile(shifted):
    value, std = shifted.peak(LINE, **BEFORE)
    assert 0.06 < contrast(value.data) < 0.12
    assert np.mean(np.abs(value.data - 654 - 0.1 * INSIDE) > 1.96 * std.data) < 0.15
    profile = shifted.peak(LINE, along=hs.roi.Line2DROI(0, 15, 35, 15, 30), **BEFORE).value.data
    assert 0.07 < profile[22:].mean() - profile[:18].mean() < 0.12


def test_a_wide_profile_shows_a_layer_that_is_too_thin_for_the_map():
    signal = measured()
    signal.data[:, 12] += 400 * bell(ENERGIES, 670, 4).astype(np.float32)
    fit = ei.fit(signal, "3S", n_components=1)
    profile = fit.map(SECOND, along=hs.roi.Line2DROI(0, 15, 35, 15, 31)).value.data
    in_the_map = fit.map(SECOND).value.data.mean(axis=0)
    assert profile.argmax() in (11, 12, 13)
    assert np.ptp(profile) > np.ptp(in_the_map)


def test_where_there_is_nothing_a_map_is_the_fits_own():
    fit = ei.fit(measured(), ratio=0.3)
    np.testing.assert_allclose(
        fit.map(LINE).value.data, fit.signal().isig[646.0:662.0].data.sum(axis=2), rtol=1e-5
    )


def test_windows_ratios_and_references_are_checked_too():
    fit = ei.fit(measured(more=0.08), ratio=0.5, n_components=1)
    references = {"first": (ENERGIES, bell(ENERGIES, 654, 4)), "second": (ENERGIES, bell(ENERGIES, 670, 4))}
    found = fit.references(references, (646, 680), shift=0, broadening=0, **BEFORE)
    assert contrast(fit.map(SECOND).value.data) > 0.5 * 0.08 * 4e3
    assert contrast(fit.ratio(SECOND, LINE).value.data) > 0.5 * 0.08 * 4e3 / fit.map(LINE).value.data.mean()
    assert contrast(found.shares["second"].value.data) > 0.5 * (4.32 / 13.32 - 4 / 13)
    value, std, _ = found.composition(INSIDE)["second"]
    assert abs(value - 4.32 / 13.32) < 3 * std < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("how", ["plain", "lazy", "passes", "binned"])
def test_a_fully_measured_region_is_the_mean_of_its_spectra(how, monkeypatch):
    signal = measured(shift=0.1)
    truth, given = signal.data[INSIDE].mean(axis=0, dtype=float), {"correct": False}
    if how == "passes":
        signal, given["mask"] = hs.stack([signal, measured(1, shift=0.1)]), [X >= 0] * 2
        truth = signal.data[:, INSIDE].mean(axis=(0, 1), dtype=float)
    if how == "binned":
        monkeypatch.setattr(residuals, "MOST_BYTES", signal.data.size // 3)
    signal = signal.as_lazy(chunks=(7, 9, -1)) if how == "lazy" else signal
    fit = ei.fit(signal, "GP" if how in ("plain", "passes") else "3S", n_components=1, **given)
    assert fit._state.residuals.side == 1 + (how == "binned")
    shown = fit.region(INSIDE).plot().axes[0].lines[0].get_ydata()
    noise = np.sqrt(truth / INSIDE.sum())
    assert np.std((shown - truth) / noise) < 0.6
    assert abs(fit.region(INSIDE).intensity((646, 654)).value - truth[104:136].sum()) < 2 * noise.max()


@given(seed=st.integers(0, 99), chance=st.sampled_from([0.002, 0.1, 30]))
def test_rounding_keeps_every_window_and_every_mean(seed, chance):
    values = np.random.default_rng(seed).poisson(chance, (400, 50)) - chance
    _, steps, size = residuals._quantise(np.arange(400), values.astype(float))
    lost = (steps * size[:, None] - values)[:, 7:31].sum(axis=1)
    assert np.all(np.abs(lost) <= 1.001 * size)
    assert abs(lost.mean()) < 4 * np.sqrt(np.mean(size**2) / 6 / 400)


def test_noise_alone_is_seldom_a_feature():
    rng = np.random.default_rng(0)
    masks = rng.random((40, 40, 50)) < 0.3
    found = [shrink_map(mask * rng.standard_normal(mask.shape), 1.0 * mask)[0] for mask in masks]
    assert sum(image.any() for image in found) <= 2


def test_a_small_feature_is_not_diluted_by_a_large_field():
    y, x = np.indices((256, 256))
    disc = np.hypot(y - 70, x - 90) < 6
    found, _ = shrink_map(disc + np.random.default_rng(0).standard_normal(y.shape), np.ones(y.shape))
    assert found[disc].mean() > 0.5
    assert found[np.hypot(y - 70, x - 90) > 30].std() < 0.01


def test_a_reopened_fit_gives_the_same_and_notices_damage(shifted, tmp_path):
    shifted.save(path := tmp_path / "fit.hspy")
    again = ei.load_fit(path)
    assert again.region(INSIDE).peak(LINE) == pytest.approx(shifted.region(INSIDE).peak(LINE), rel=1e-9)
    np.testing.assert_allclose(again.peak(LINE).std.data, shifted.peak(LINE).std.data, rtol=1e-5)
    with h5py.File(path, "r+") as file:
        packed = next(iter(file["Experiments"].values()))["metadata/Fit/Arrays/residuals_steps"]
        assert packed.size < 0.3 * 324 * len(ENERGIES)  # bytes: under 2.4 bits a channel
        packed[500] ^= 1
    with pytest.raises(ValueError, match="damaged"):
        ei.load_fit(path)


def test_what_cannot_be_checked_says_so(shifted):
    with pytest.warns(ei.ReconstructionWarning, match="holds no measured pixel"):
        assert shifted.region(~shifted.metadata.Sampling.mask).intensity(LINE).std > 0
    old = ei.load_fit(Path(__file__).parents[1] / "released/0.3.0/fit.hspy")
    assert "cannot check its numbers" in str(old)
    with pytest.warns(ei.ReconstructionWarning, match="cannot check its numbers"):
        assert old.region().intensity((400, 440)).value == pytest.approx(
            old.map((400, 440)).value.data.mean()
        )


def test_it_says_when_all_maps_are_one_picture(sample_fit):
    assert "one picture" in str(ei.fit(measured(shift=1.0), "3S").peak(LINE, **BEFORE))
    assert "one picture" not in str(sample_fit)


def test_threads_change_no_result(monkeypatch):
    """The other tests run on one."""
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    several = ei.fit(measured(shift=0.1), ratio=0.3).peak(LINE)
    monkeypatch.undo()
    for one, other in zip(ei.fit(measured(shift=0.1), ratio=0.3).peak(LINE), several, strict=True):
        np.testing.assert_allclose(one.data, other.data, rtol=1e-5)
