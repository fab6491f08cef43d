"""Frames and runs that lack their counts, or show something else, are found; nothing else is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from eels_inpaint._reconstruction.instrument.bad_frames import (
    _maximum_subarray,
    describe,
    find_bad_parts,
    outlying_brightness,
)
from eels_inpaint._reconstruction.instrument.dose import doses
from eels_inpaint._reconstruction.instrument.odd_frames import find_odd_frames
from eels_inpaint._reconstruction.instrument.scan_path import Rejected, ScanPath

SHAPE = (20, 24)
SIZE = 480


def rasters(count):
    positions = np.tile(np.argwhere(np.ones(SHAPE)), (count, 1)).astype(float)
    return ScanPath(SHAPE, positions, passes=np.repeat(np.arange(count), SIZE))


def expected_totals(rng, count, in_vacuum, drift=0.0):
    """Blobs or layers, which drift and lose counts."""
    blur = (2, rng.choice([2, 200]))
    field = ndimage.gaussian_filter(rng.standard_normal((60, 60)), blur, mode="wrap")
    sample = ndimage.gaussian_filter(1.0 * (field > 0), 0.7) + (0 if in_vacuum else 0.5)
    path = np.outer(np.linspace(0, drift, count), rng.uniform(-1, 1, 2))
    frames = np.array([ndimage.shift(sample, step, order=1)[20:40, 18:42] for step in path])
    return frames * (0.6 + 0.4 * np.exp(-np.arange(count) / rng.uniform(2, 20)))[:, None, None]


def named(totals, visits):
    return [describe(part, totals, visits) for part in find_bad_parts(totals, visits)]


def test_nothing_is_left_out_of_ordinary_series():
    left_out = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        count = rng.integers(2, 15)
        expected = expected_totals(rng, count, in_vacuum=seed % 2, drift=rng.choice([0, 0.5 * count]))
        expected *= 10 ** rng.uniform(-0.5, 4) * rng.normal(1, 0.01, (count, 1, 1))
        left_out += named(rng.poisson(expected).ravel().astype(float), rasters(count))
    assert left_out == []


def test_nothing_is_left_out_of_sparse_passes_of_unequal_brightness():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows = np.flatnonzero(rng.random(4 * SIZE) < 0.15)
        expected = 300 * expected_totals(rng, 4, in_vacuum=seed % 2) * rng.uniform(0.4, 1, (4, 1, 1))
        assert named(rng.poisson(expected).ravel()[rows].astype(float), rasters(4).select(rows)) == []


@pytest.mark.parametrize(
    ("where", "factor", "found"),
    [
        (np.s_[3], 0, [(3, "", 480, "empty")]),
        (np.s_[:2], 0.01, [(0, "", 480, "blank"), (1, "", 480, "blank")]),
        (np.s_[3:], 0.01, [(frame, "", 480, "blank") for frame in range(3, 8)]),
        (np.s_[0], 0.9, [(0, "", 480, "dim, with 90% of the expected counts")]),
        (np.s_[0], 0.97, []),
        (np.s_[4:], 0.8, []),
        (np.s_[0, :60], 0, [(0, "rows 0 to 2", 60, "empty")]),
        (np.s_[4, 240:264], 0.01, [(4, "row 10", 24, "blank")]),
        (np.s_[7, 100:], 0, [(7, "rows 4 to 19", 380, "empty")]),
    ],
)
def test_what_lacks_its_counts_is_named_exactly(where, factor, found):
    rng = np.random.default_rng(1)
    expected = 1e5 * expected_totals(rng, 8, in_vacuum=False).reshape(8, -1)
    expected[where] *= factor
    assert named(rng.poisson(expected).ravel().astype(float), rasters(8)) == found


def test_many_lost_runs_in_one_frame_are_all_found():
    shape, lost = (80, 64), np.arange(2, 80, 4)
    positions = np.tile(np.argwhere(np.ones(shape)), (3, 1)).astype(float)
    totals = np.random.default_rng(0).poisson(1e4, (3, *shape)).astype(float)
    totals[1, lost] = 0
    visits = ScanPath(shape, positions, passes=np.repeat(np.arange(3), 80 * 64))
    assert [entry.part for entry in named(totals.ravel(), visits)] == [f"row {row}" for row in lost]


@pytest.mark.parametrize(
    ("brightness", "frames"), [((1, 3, 1), []), ((1, 1, 1, 3), []), ((1, 0, 0, 0), [1, 2, 3])]
)
def test_a_bright_frame_condemns_no_other_unless_those_are_blank(brightness, frames):
    totals = np.random.default_rng(0).poisson(1e3 * np.repeat(brightness, SIZE)).astype(float)
    assert [entry.frame for entry in named(totals, rasters(len(brightness)))] == frames


def test_a_lost_stretch_of_a_random_pass_is_named_by_its_place_in_the_path():
    rng = np.random.default_rng(0)
    rows = np.concatenate([number * SIZE + rng.permutation(SIZE)[:150] for number in range(4)])
    some = rasters(4).select(rows)
    visits = ScanPath(SHAPE, some.positions, np.arange(600), some.passes)
    totals = rng.poisson(1e3 * expected_totals(rng, 4, in_vacuum=False)).ravel()[rows].astype(float)
    totals[190:230] = 0
    assert [str(entry) for entry in named(totals, visits)] == ["positions 40 to 79 of frame 1 (empty)"]


@pytest.mark.parametrize("dark_level", [0, -300])
@pytest.mark.parametrize(
    "is_lit", [(0, 1), (1, 0), (0, 1, 1), (1, 1, 1, 1, 0, 0, 0, 0), (1, 0, 0, 0, 0, 0, 0, 0)]
)
def test_blank_frames_with_read_out_noise_are_found_however_many_they_are(is_lit, dark_level):
    rng = np.random.default_rng(0)
    expected = 1e3 * expected_totals(rng, 1, in_vacuum=False) * np.reshape(is_lit, (-1, 1, 1))
    totals = (rng.poisson(expected) + rng.normal(dark_level, 25, expected.shape)).ravel()
    found = [entry[:2] for entry in named(totals, rasters(len(is_lit)))]
    assert found == [(frame, "") for frame, lit in enumerate(is_lit) if not lit]


def test_totals_that_scatter_about_zero_say_nothing_of_the_beam():
    for seed in range(50):
        assert named(np.random.default_rng(seed).normal(0.02, 1, 6 * SIZE), rasters(6)) == []


def test_an_odd_gain_is_measured_against_a_decay():
    times = np.arange(9.0)
    gains = np.where(times == 0, 0.97, 1)
    np.testing.assert_allclose(outlying_brightness(gains * (3 + np.exp(-times / 9)), times), gains, atol=2e-3)


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=12))
def test_the_maximum_subarray_is_the_best_of_all(values):
    ends = range(len(values) + 1)
    best = max(sum(values[start:stop]) for start in ends for stop in ends)
    assert sum(values[_maximum_subarray(np.array(values, float))]) == best


@given(st.integers(0, 99), st.text("abc %,", max_size=9))
def test_a_name_survives_its_line(frame, reason):
    entry = Rejected(frame, "rows 1 to 2", 48, reason)
    assert Rejected.from_line(entry.as_line()) == entry


def test_what_was_left_out_still_gave_its_dose():
    visits = rasters(6)
    kept = np.r_[SIZE + 50 : 3 * SIZE, 4 * SIZE : 6 * SIZE]
    some = visits.select(kept)
    np.testing.assert_allclose(doses(some, some.positions, 1.5), doses(visits, visits.positions, 1.5)[kept])


def frames_of_two_materials(rng, count):
    """Coefficients of unit noise, which change with the dose at two rates; and the map of one material."""
    share = expected_totals(rng, 1, in_vacuum=True)[0, ..., None]
    rates = rng.uniform(1, 10, 2)
    spectra = 10 ** rng.uniform(0.5, 2) * (1 + rng.standard_normal((2, 2, 4)) * [[[0.5]], [[0.1]]])
    states = [spectra[0] + 0.3 * spectra[1] * np.exp(-time / rates)[:, None] for time in range(count)]
    return np.array([share * first + (1 - share) * second for first, second in states]), share


def odd_frames(images, share, rng):
    noisy = images + rng.standard_normal(images.shape)
    return find_odd_frames(noisy, np.ones(images.shape[:3], bool), share, np.zeros((4, 4)))


def test_no_frame_of_a_gradual_change_is_odd():
    found = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        found += odd_frames(*frames_of_two_materials(rng, rng.integers(5, 12)), rng)
    assert found == []


@pytest.mark.parametrize("frame", [0, 3, 7])
def test_a_frame_of_another_place_is_odd(frame):
    rng = np.random.default_rng(frame)
    images, share = frames_of_two_materials(rng, 8)
    images *= 30 / images.mean()
    images[frame] = images[frame, ::-1, ::-1]
    assert odd_frames(images, share, rng) == [frame]
