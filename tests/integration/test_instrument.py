"""The scan calibrates itself: each flaw is found, and nothing else is taken for one."""

import functools

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import lattice, mixture, with_noise
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage, sparse

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._reconstruction.instrument.corrections import Corrections, shifted
from eels_inpaint._reconstruction.instrument.leave_one_out import LeaveOneOutKriging, Smoother
from eels_inpaint._reconstruction.instrument.regression import Regression, Term
from eels_inpaint._reconstruction.instrument.scan_path import ScanPath
from eels_inpaint.data import Flaws

pytestmark = pytest.mark.slow

SHAPE = (56, 64)
SAMPLE = ei.data.sample(SHAPE, 300, snr=32)
SCAN = ei.scans.uniform(SHAPE, 0.3)
TIME = np.linspace(-1, 1, len(SCAN))
Y, X = np.indices(SHAPE)
MAPS, SPECTRA = SAMPLE.abundances.data, SAMPLE.endmembers.data


def recorded(spectra, scan=SCAN, snr=32):
    """A partial signal of these spectra, in visiting order, on the sample's axes."""
    listed = SAMPLE.endmembers._deepcopy_with_new_data(with_noise(spectra, snr))
    listed.get_dimensions_from_data()
    signal = ei.PartialEELSSpectrum.from_signal(listed, scan=scan)
    for axis in signal.axes_manager.navigation_axes:
        axis.scale, axis.units = 2.0, "nm"
    return signal


def seen(y, x, maps=MAPS):
    return np.column_stack([ndimage.map_coordinates(m, [y, x], mode="nearest") for m in maps])


def still(scan=SCAN):
    return SAMPLE.truth.data.reshape(-1, 300)[scan.path].astype(float)


def error(fit):
    return ei.metrics.nmse(SAMPLE.truth, fit.signal())


@pytest.fixture(scope="module")
def flawless():
    return recorded(still()).fit()


@pytest.fixture(scope="module")
def flawed():
    signal = SAMPLE.measure(scan=SCAN, flaws=Flaws.typical())
    return signal, signal.fit()


@pytest.fixture(scope="module")
def corrected_by(flawed):
    """The flawed scan's corrected fit by any method, made once."""
    return functools.cache(lambda method: flawed[0].fit(method, correct=True))


@given(st.integers(0, 1000))
def test_a_shift_matches_the_closed_form(seed):
    shifts, channels = np.random.default_rng(seed).uniform(-7, 7, 5), np.arange(120.0)

    def spectrum(at):
        return 9 - at / 20 + np.exp(-((at - 60) ** 2) / 18)

    np.testing.assert_allclose(
        shifted(np.tile(spectrum(channels), (5, 1)), shifts), spectrum(channels + shifts[:, None]), atol=2e-3
    )


@given(st.integers(0, 1000), st.floats(0, 0.1))
def test_afterglow_is_inverted(seed, share):
    rng = np.random.default_rng(seed)
    visits, true = ScanPath((5, 8), rng.random((40, 2)), rng.permutation(40)), rng.random(40)
    blurred = (1 - share) * true + share * true[np.argsort(visits.time)][np.maximum(visits.time - 1, 0)]
    removal = Corrections(np.zeros((40, 2)), np.ones(40), np.zeros(40), afterglow=share).afterglow_removal(
        visits
    )
    np.testing.assert_allclose(removal @ blurred, true, atol=2 * (share / (1 - share)) ** 4 + 1e-12)


def test_the_slopes_of_a_prediction_are_those_of_the_surface():
    places = np.random.default_rng(0).uniform(0, 20, (900, 2))
    targets = np.flatnonzero((np.abs(places - 10) < 8).all(axis=1))
    y, x = places.T
    weights = LeaveOneOutKriging(places, targets, 900).weights(Smoother(3, 0))
    surface = np.sin(y / 3) * np.cos(x / 4)
    exact = surface, np.cos(y / 3) * np.cos(x / 4) / 3, -np.sin(y / 3) * np.sin(x / 4) / 4
    for matrix, wanted in zip((weights.value, *weights.slopes), exact, strict=True):
        assert np.std(matrix @ surface - wanted[targets]) < 0.02 * wanted.std()
    assert not weights.value[np.arange(len(targets)), targets].any()


@given(st.integers(0, 1000))
def test_the_regression_is_weighted_least_squares(seed):
    rng = np.random.default_rng(seed)
    effects, miss, bases = (
        rng.standard_normal((50, 2, 3)),
        rng.standard_normal((50, 3)),
        rng.standard_normal((2, 50, 4)),
    )
    terms = [Term("drift", a, bases[a], (np.zeros((4, 4)),)) for a in range(2)]
    information, score = np.einsum("nak,nbk->nab", effects, effects), np.einsum("nak,nk->na", effects, miss)
    first = Regression(terms[: 1 + seed % 2], sparse.eye_array(50, format="csr"), information, score)
    solution = first.plus(terms[1 + seed % 2 :]).solve([0, 0])
    assert len(first.terms) == 1 + seed % 2
    design = np.einsum("nak,anp->nkap", effects, bases).reshape(150, 8)
    np.testing.assert_allclose(np.concatenate(solution), np.linalg.lstsq(design, miss.ravel())[0], atol=1e-6)


def test_a_flawless_scan_is_left_exactly_as_it_is(flawless):
    assert (flawless.instrument.corrected, flawless.warnings) == ((), ())
    assert "No artefact was found" in repr(flawless)
    np.testing.assert_array_equal(flawless.signal().data, recorded(still()).reconstruct(correct=False).data)


def test_drift_and_lag_are_found_in_calibrated_units(flawless):
    drift = np.array([2.5 * TIME, 2 * (TIME**2 - 1 / 3)])
    probe = SCAN.coordinates.T[::-1].astype(float)
    probe[:, 1:] -= 0.02 * np.diff(probe)
    fit = recorded(seen(*(probe - drift)) @ SPECTRA).fit()
    assert fit.instrument.corrected == ("drift", "lag")
    assert fit.instrument.drift.metadata.Signal.quantity == "Drift (nm)"
    assert np.std(fit.instrument.drift.data - 2 * drift) < 0.3
    assert fit.instrument.lag == pytest.approx((0.02, 0.02), abs=0.004)
    assert error(fit) < 1.6 * error(flawless)


def test_a_lattice_is_followed_over_more_than_its_period():
    drift = np.array([3.2 * TIME, -3.2 * TIME + np.sin(3 * TIME) / 2])
    y, x = SCAN.coordinates.T[::-1] - drift
    share = 0.5 + 0.22 * np.cos(1.1 * x + 0.3 * y) + 0.22 * np.cos(1.2 * y - 0.2 * x)
    fit = ei.fit(hs.signals.Signal1D(with_noise(mixture(share), 35)), scan=SCAN)
    assert np.std(fit.instrument.drift.data - drift) < 0.1
    assert ei.metrics.nmse(mixture(lattice(SHAPE)), fit.signal()) < 1e-3


def test_current_with_a_step_energy_and_afterglow_are_found(flawless):
    current, shift = 1 + 0.04 * TIME + 0.03 * np.sign(TIME - 0.3), 1.5 * np.sin(2 * TIME)
    current /= current.mean()
    spectra = np.array(
        [ndimage.shift(row, by, mode="nearest") for row, by in zip(still(), shift, strict=True)]
    )
    spectra *= current[:, None]
    spectra[1:] += 0.04 * (spectra[:-1] - spectra[1:])
    signal = recorded(spectra)
    signal.metadata.set_item("Acquisition_instrument.TEM.Detector.EELS.dwell_time", 0.01)
    instrument = (fit := signal.fit()).instrument
    assert instrument.corrected == ("current", "energy_shift", "afterglow")
    assert np.std(instrument.current.data - current) < 0.002
    assert np.std(instrument.energy_shift.data - shift * 500 / 300) < 0.1
    assert instrument.afterglow == pytest.approx(0.04, abs=0.006)
    assert instrument.current.axes_manager[0].axis[-1] == pytest.approx(0.01 * (len(SCAN) - 1))
    assert error(fit) < 1.7 * error(flawless)
    assert signal.fit("3S", correct="current").instrument.corrected == ("current",)


def test_flicker_and_jitter_are_found():
    gain, shift = np.random.default_rng(3).standard_normal((2, len(SCAN))) * [[0.015], [0.3]]
    spectra = np.array(
        [ndimage.shift(row, by, mode="nearest") for row, by in zip(still(), shift, strict=True)]
    )
    instrument = recorded(spectra * (1 + gain[:, None])).fit("3S", correct=True).instrument
    assert np.corrcoef(instrument.current.data, gain)[0, 1] > 0.9
    assert np.corrcoef(instrument.energy_shift.data, shift)[0, 1] > 0.9


def test_every_flaw_at_once_with_honest_error_bars(flawed, flawless):
    signal, fit = flawed
    assert (len(fit.instrument.corrected), fit.warnings) == (5, ())
    assert error(fit) < min(3 * error(flawless), 0.2 * error(signal.fit(correct=False)))
    assert 0.005 < np.mean(np.abs(fit.signal().data - SAMPLE.truth.data) > 1.96 * fit.std().data) < 0.09


@pytest.mark.parametrize("method", ["3S", "S2N", "CLS", "linear", "nearest"])
def test_other_methods_correct_on_request(flawed, corrected_by, method):
    plain, corrected = flawed[0].fit(method), corrected_by(method)
    assert (len(plain.instrument.corrected), len(corrected.instrument.corrected)) == (0, 5)
    assert error(corrected) < 0.8 * error(plain)


@pytest.mark.parametrize("method", ["3S", "linear"])
def test_it_works_lazily(flawed, corrected_by, method):
    lazy = flawed[0].as_lazy(chunks=(20, 20, 100)).reconstruct(method, correct=True)
    assert lazy._lazy
    assert ei.metrics.nmse(corrected_by(method).signal(), lazy) < 1e-8


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("width", [1.2, 6])
def test_a_chemical_shift_and_uneven_thickness_are_no_flaws(width, jitter):
    rng = np.random.default_rng(1)
    fields = ndimage.gaussian_filter(rng.standard_normal((2, *SHAPE)), (0, width, width))
    thickness, shift = (
        1 + X / 100 + 0.05 * fields[0] / fields[0].std(),
        0.5 * fields[1] / fields[1].std() + (Y > 30),
    )
    wobble = jitter * rng.standard_normal(len(SCAN))
    spectra = shifted(still(), -shift.flat[SCAN.path] - wobble) * thickness.flat[SCAN.path][:, None]
    instrument = recorded(spectra).fit("3S", correct=True).instrument
    assert set(instrument.corrected) <= ({"energy_shift"} if jitter else set())
    assert (
        abs(np.cov(instrument.energy_shift.data * 300 / 500, shift.flat[SCAN.path])[0, 1]) < 0.1 * shift.var()
    )


@pytest.mark.parametrize("order", ["raster", "spiral"])
def test_where_time_and_place_go_together_it_says_so(order):
    y, x = np.divmod(SCAN.path, SHAPE[1])
    turn = np.arctan2(y - 28, x - 32) / 2 / np.pi
    key = SCAN.path if order == "raster" else np.round(np.hypot(y - 28, x - 32) / 2 - turn) + turn
    scan = ei.scans.Scan(SHAPE, SCAN.path[np.argsort(key)])
    signal = recorded(still(scan) * (1 + 0.1 * TIME[:, None]), scan)
    fit = signal.fit("3S", correct=True)
    assert fit.instrument.corrected == ()
    assert "time and place go together" in repr(fit)


def test_the_zero_loss_peak_gives_the_shift_in_any_order():
    rng, energy = np.random.default_rng(0), np.arange(-5, 45, 0.25)
    shift = 0.8 * np.linspace(-1, 1, 900) + 0.1 * rng.standard_normal(900)
    plasmon = 20 + 3 * (np.arange(900) % 30 > 15)[:, None]
    loss = energy - shift[:, None]
    signal = hs.signals.Signal1D(
        rng.poisson(1e4 * np.exp(-(loss**2) / 0.5) + 400 / (1 + (loss - plasmon) ** 2 / 30)).reshape(
            30, 30, -1
        )
    )
    signal.axes_manager[-1].offset, signal.axes_manager[-1].scale, signal.axes_manager[-1].units = (
        -5,
        0.25,
        "eV",
    )
    fit = ei.fit(signal, "3S", scan=np.arange(900), correct=True)
    assert np.std(fit.instrument.energy_shift.data - shift) < 0.01
    assert np.ptp(fit.signal().data.argmax(axis=-1)) == 0
    assert fit.n_components < 3


def test_beam_damage_is_told_and_is_no_flaw():
    shares = seen(*SCAN.coordinates.T[::-1])
    lost = shares[:, [1]] * 0.4 * (TIME[:, None] + 1) * (SPECTRA[0] - SPECTRA[1])
    scanned, others = recorded(still() + lost), ["drift", "lag", "current", "energy_shift", "afterglow"]
    with pytest.warns(ei.ReconstructionWarning, match="beam damage.*reconstruct_frames"):
        assert scanned.fit("3S", correct=others).instrument.corrected == ()
    fit = scanned.fit("3S", correct=True)
    assert fit.damage is not None
    assert fit.instrument.corrected == ()


def test_without_the_order_it_says_what_that_would_gain(flawed):
    signal = flawed[0].deepcopy()
    del signal.metadata.Sampling.order
    with pytest.warns(
        ei.ReconstructionWarning, match=r"scatter by .* in intensity and .* `scan` instead of `mask`"
    ):
        assert signal.fit("3S", correct=True).instrument.corrected == ()


def test_an_order_that_ratio_made_up_is_not_time(tmp_path):
    striped = SAMPLE.noisy * (1 + 0.02 * np.random.default_rng(0).standard_normal((*SHAPE, 1)))
    ei.save(ei.PartialEELSSpectrum.from_signal(striped, ratio=0.3).inav[2:], tmp_path / "a.hspy")
    assert not ei.load(tmp_path / "a.hspy").remove_background((210.0, 270.0)).metadata.Sampling.order_is_time
    fit = ei.load(tmp_path / "a.hspy").fit("3S", correct=True)
    assert (fit.instrument.corrected, fit.warnings) == ((), ())


def test_a_cropped_scan_and_spikes(flawed):
    signal = flawed[0].inav[:48].deepcopy()
    y, x = np.argwhere(signal.sampling_mask)[[5, 400]].T
    signal.data[y, x, [100, 220]] += 9
    with pytest.warns(ei.ReconstructionWarning, match="2.% of the spectra follow one that is not"):
        fit = signal.fit()
    assert {"drift", "current", "energy_shift"} <= set(fit.instrument.corrected)
    spikes = fit.metadata.Reconstruction.spikes.tolist()
    assert [y[0], x[0], 100] in spikes
    assert [y[1], x[1], 220] in spikes
    assert len(spikes) <= 3  # a white line that jitter has moved far may pass for one more
    assert ei.metrics.nmse(SAMPLE.truth.inav[:48], fit.signal()) < 0.3 * error(flawed[0].fit("3S"))


def test_a_guide_is_registered():
    signal = SAMPLE.measure(mask=SCAN.mask)
    fits = [
        signal.fit(guide=ndimage.shift(SAMPLE.haadf.data, by, mode="nearest")) for by in ((0, 0), (2.5, -3))
    ]
    assert not fits[0].metadata.Reconstruction.guide_shift.any()
    np.testing.assert_allclose(fits[1].metadata.Reconstruction.guide_shift, (2.5, -3), atol=0.15)
    assert error(fits[1]) < 0.85 * error(signal.fit())
    assert "moved by 3.0 pixels in x" in repr(fits[1])


def test_traces_are_saved_drawn_and_reported(flawed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ei.save(flawed[0], "map.hspy")
    for flags, corrected in (
        ("--correct-only drift --correct-only current", 2),
        ("", 0),
        ("--correct --report", 5),
    ):
        assert (
            CliRunner().invoke(main, f"reconstruct map.hspy -m 3S --fit -o out {flags}".split()).exit_code
            == 0
        )
        instrument = ei.load_fit("out/map_fit.hspy").instrument
        assert len(instrument.corrected) == corrected
    assert instrument.corrected == flawed[1].instrument.corrected
    np.testing.assert_allclose(
        instrument.plot().axes[1].lines[0].get_ydata(), flawed[1].instrument.current.data, atol=0.01
    )
    assert Image.open("out/map_report.png").height > 1000


def test_bad_names_and_amounts_are_refused(partial):
    with pytest.raises(ValueError, match="some of drift, lag"):
        partial.fit(correct=["drfit"])
    with pytest.raises(ValueError, match="share below 1"):
        Flaws(current=10)


def test_a_dose_plan_credits_the_shorter_scan():
    sample, flaws = ei.data.sample((40, 40), 100), Flaws(drift=6, current=0.2)
    plans = [
        ei.plan_dose(sample, ratios=[0.3], patterns="blue_noise", flaws=given) for given in (None, flaws)
    ]
    assert [plan.full_scan_is_better for plan in plans] == [True, False]


def test_a_ramp_without_noise_is_fitted():
    """With one component, a flicker and a shift of the energy cannot be told apart."""
    energies, share = np.arange(600, 680, 0.5), np.broadcast_to(np.arange(32) / 32, (24, 32))[..., None]
    first, second = (np.exp(-0.5 * ((energies - centre) / 1.2) ** 2) for centre in (640, 642))
    cube = 1e4 + 6e3 * ((1 - share) * first + share * second)
    for ratio in (0.1, 0.2, 0.4):
        fit = ei.fit(cube, mask=np.random.default_rng(1).random((24, 32)) < ratio)
        assert np.abs(fit.signal().data - cube).mean() < 5
        assert not any("lattice" in text for text in fit.warnings)
