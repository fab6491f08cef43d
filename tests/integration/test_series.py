"""A series of frames with an everyday mishap comes out better than its plain mean, and says what happened."""

import numpy as np
import pytest
from burning import ENERGIES, FILM, GRAIN, X, Y, frames, recorded, state
from click.testing import CliRunner
from scipy import ndimage, special

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._reconstruction.instrument import calibration

pytestmark = pytest.mark.filterwarnings("ignore::eels_inpaint.SamplingWarning")

STEADY = state(0, 1.0, counts=100)


def stack_of(expected, seed=0):
    return recorded(expected, seed)[0]


def steady(count=8):
    return np.repeat(STEADY[None], count, axis=0)


def squared_error(cube, truth):
    return np.mean((cube - truth) ** 2)


def naming_the_way_out(fit):
    return [text for text in fit.warnings if "reconstruct_frames" in text]


@pytest.fixture(scope="module")
def spoilt():
    """A late shutter, a blanked frame, and a dim one."""
    expected = steady(10)
    expected[0, :3] = 0
    expected[4] *= 0.002
    expected[7] *= 0.8
    stack = stack_of(expected)
    return stack, ei.fit(stack)


def test_bad_frames_are_left_out_and_named(spoilt):
    _, fit = spoilt
    assert [str(entry) for entry in fit.instrument.rejected] == [
        "rows 0 to 2 of frame 0 (empty)",
        "frame 4 (blank)",
        "frame 7 (dim, with 80% of the expected counts)",
    ]
    assert (fit.damage, fit.instrument.corrected) == (None, ())
    assert fit.signal().data.mean() == pytest.approx(STEADY.mean(), rel=1e-3)
    assert squared_error(fit.signal().data, STEADY) < 0.1 * STEADY.mean() / 10


def test_they_are_named_in_the_printouts_the_file_and_the_report(spoilt, tmp_path):
    _, fit = spoilt
    fit.save(tmp_path / "fit.hspy")
    assert ei.load_fit(tmp_path / "fit.hspy").instrument.rejected == fit.instrument.rejected
    ei.report(fit, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "these were left out: rows 0 to 2 of frame 0" in report
    assert all("frame 4 (blank)" in text for text in (str(fit), str(fit.instrument), report))


def test_every_method_leaves_them_out_unless_it_is_told_to_correct_nothing(spoilt):
    stack, fit = spoilt
    assert ei.fit(stack.as_lazy(), "nearest").instrument.rejected == fit.instrument.rejected
    kept = ei.fit(stack, "nearest", correct=False)
    assert [entry.reason for entry in kept.instrument.rejected] == ["empty"]
    np.testing.assert_allclose(kept.signal().data[3:], stack.data[:, 3:].mean(axis=0), rtol=1e-5)


def test_a_loaded_and_saved_series_still_knows_them(spoilt, tmp_path):
    stack, fit = spoilt
    ei.save(ei.PartialEELSSpectrum.from_signal(stack), tmp_path / "series.hspy")
    assert ei.load(tmp_path / "series.hspy").fit("nearest").instrument.rejected == fit.instrument.rejected


def test_signals_that_were_recorded_together_lose_the_same_frames(spoilt):
    stack, fit = spoilt
    fits = ei.fit([stack, stack.isig[:40]], "nearest")
    assert [each.instrument.rejected for each in fits] == [fit.instrument.rejected] * 2


def test_the_command_names_them_and_its_own_flag(spoilt, tmp_path):
    spoilt[0].save(tmp_path / "series.hspy")
    run = CliRunner().invoke(
        main, ["reconstruct", str(tmp_path / "series.hspy"), "-m", "nearest", "-o", str(tmp_path / "out")]
    )
    assert "frame 4 (blank)" in run.output
    assert "--no-correct" in run.output


@pytest.mark.parametrize("fill", [0, np.nan])
def test_an_unfinished_end_is_no_sparse_scan(fill):
    stack = stack_of(steady(4))
    stack.change_dtype("float32")
    stack.data[2, 5:] = stack.data[3] = fill
    fit = ei.fit(stack, "nearest")
    assert [entry[:2] for entry in fit.instrument.rejected] == [(2, "rows 5 to 19"), (3, "")]
    assert "pixels are measured" not in str(fit)
    assert fit.signal().data.mean() == pytest.approx(STEADY.mean(), rel=2e-3)


def test_a_saturated_frame_is_left_out():
    expected = steady()
    expected[5] = np.minimum(expected[5], 90) * 1.1
    fit = ei.fit(stack_of(expected))
    assert fit.instrument.rejected == ((5, "", X.size, "unlike the other frames"),)
    assert len(fit.instrument.current.data) == 7 * X.size
    assert squared_error(fit.signal().data, STEADY) < 0.1 * STEADY.mean() / 8


def test_a_slightly_dim_first_frame_is_a_step_of_the_current():
    expected = steady()
    expected[0] *= 0.97
    fit = ei.fit(stack_of(expected))
    assert (fit.damage, fit.instrument.rejected, fit.instrument.corrected) == (None, (), ("current",))
    assert squared_error(fit.signal().data, expected.mean(axis=0)) < 0.1 * STEADY.mean() / 8
    assert np.median(fit.std().data / STEADY) < 0.02


def test_a_dark_reference_for_each_frame_is_no_damage():
    stack = stack_of(steady())
    stack.data = stack.data + np.random.default_rng(1).normal(0, 1, (8, 1, 1, len(ENERGIES)))
    fit = ei.fit(stack)
    assert (fit.damage, naming_the_way_out(fit)) == (None, [])


@pytest.mark.parametrize("drift", [0, 2.5])
def test_steady_particles_on_a_film_are_not_damaged(drift):
    def particles(step):
        places = ((5, 19), (14, 0), (10, 9))
        thickness = sum(special.expit(8 - 2 * np.hypot(Y - y - step / 2, X - x - step)) for y, x in places)
        return 15 * (FILM + 3 * thickness[..., None] * GRAIN)

    fit = ei.fit(stack_of([particles(step) for step in np.linspace(-drift, drift, 8)], seed=9))
    assert (fit.damage, fit.instrument.rejected, naming_the_way_out(fit)) == (None, (), [])
    assert fit.signal().data.sum() == pytest.approx(particles(0).sum(), rel=0.01)


def test_a_jump_of_the_energy_between_frames_is_undone():
    shifts = np.array([-1.0] * 6 + [3.0] * 2)
    fit = ei.fit(stack_of([ndimage.shift(STEADY, (0, 0, by), mode="nearest") for by in shifts]))
    np.testing.assert_allclose(fit.instrument.energy_shift.data[:: X.size] / 2.5, shifts, atol=0.1)
    assert (fit.damage, fit.instrument.rejected) == (None, ())


def test_a_long_series_is_calibrated_by_some_lines_of_its_frames(monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_SEARCHED", 1500)
    searched, search = [], calibration._search_with_restarts
    monkeypatch.setattr(
        calibration,
        "_search_with_restarts",
        lambda *given: searched.append(len(given[0].path)) or search(*given),
    )
    current, shifts = 1 + 0.05 * np.cos(np.arange(8)), np.linspace(-0.7, 0.7, 8)
    moved = np.array([ndimage.shift(STEADY, (0, 0, by), mode="nearest") for by in shifts])
    found = ei.fit(stack_of(moved * current[:, None, None, None]), "3S", correct=True).instrument
    assert max(searched) < 2000
    np.testing.assert_allclose(found.current.data[:: X.size], current / current.mean(), atol=0.005)
    np.testing.assert_allclose(found.energy_shift.data[:: X.size] / 2.5, shifts, atol=0.05)


def growing_particle():
    discs = [special.expit(radius - np.hypot(Y - 10, X - 11))[..., None] for radius in np.linspace(2.5, 6, 7)]
    return np.array([100 * (FILM + disc * GRAIN) for disc in discs])


def drifting_focus():
    columns = (np.hypot(Y % 7 - 3, X % 7 - 3) < 2)[..., None]
    return np.array(
        [
            100 * (FILM + ndimage.gaussian_filter(1.0 * columns, (blur, blur, 0)) * GRAIN)
            for blur in np.linspace(0.4, 1.6, 7)
        ]
    )


@pytest.mark.parametrize("series", [growing_particle, drifting_focus])
def test_a_sample_that_really_changes_gets_one_message_and_its_mean(series):
    expected = series()
    fit = ei.fit(stack_of(expected))
    assert (fit.damage, len(naming_the_way_out(fit))) == (None, 1)
    assert squared_error(fit.signal().data, expected.mean(axis=0)) < expected.mean() / 7


@pytest.mark.parametrize(
    ("name", "units"), [("Temperature", ""), ("", "°C"), ("alpha", "deg"), ("defocus", "")]
)
def test_frames_along_another_axis_than_time_get_one_message_and_no_damage(name, units):
    stack, _ = frames()
    stack.axes_manager[2].name, stack.axes_manager[2].units = name, units
    # One axis shows that no damage is sought. The others need only be recognised, which a baseline does too.
    fit = ei.fit(stack, "3S", correct=True) if name == "Temperature" else ei.fit(stack, "nearest")
    assert (fit.damage, len(fit.warnings), len(naming_the_way_out(fit))) == (None, 1, 1)


def test_the_way_out_gives_a_map_of_each_frame():
    stack = stack_of(growing_particle())
    maps = ei.PartialEELSSpectrum.from_signal(stack).reconstruct_frames(7, "nearest")
    np.testing.assert_array_equal(maps.data, stack.data)


def test_a_falling_time_axis_is_read_backwards_and_its_frames_keep_their_indices():
    stack, _ = frames()
    stack.data = stack.data[::-1].copy()
    time = stack.axes_manager[2]
    time.name, time.units, time.offset, time.scale = "time", "s", 70, -10
    in_order_of_time = ei.PartialEELSSpectrum.from_signal(stack).reconstruct_frames(8, "nearest")
    np.testing.assert_array_equal(in_order_of_time.data, stack.data[::-1])
    stack.data[1] //= 50
    assert [entry.frame for entry in ei.fit(stack, "nearest").instrument.rejected] == [1]


@pytest.mark.parametrize("factor", [0.001, 0.97])
def test_damage_is_undone_past_a_spoilt_first_frame(factor):
    expected = np.array([state(number + 0.5, 5.0, 100) for number in range(10)])
    expected[0] *= factor
    fit = ei.fit(stack_of(expected))
    cube = fit.signal().data
    assert squared_error(cube, STEADY) < 0.02 * squared_error(expected[1:].mean(axis=0), STEADY)
    at_mean_current = STEADY * ((9 + factor) / 10 if factor > 0.9 else 1)
    assert np.mean(np.abs(cube - at_mean_current) > 1.96 * fit.std().data) < 0.1
    assert "not corrected" not in str(fit)
