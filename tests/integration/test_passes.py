"""Several passes over one field, repeated visits, and positions between the pixels."""

import hyperspy.api as hs
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import random_mask, with_noise
from scipy import ndimage

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._io.layouts.ingest import acquire
from eels_inpaint._io.sampling_spec import SamplingSpec
from eels_inpaint._reconstruction.placement import place

pytestmark = pytest.mark.slow

SHAPE = (48, 56)
SAMPLE = ei.data.sample(SHAPE, 80, snr=35)
OFFSETS = np.array([[2.0, -1.5], [-2.5, 0.5], [0.2, 3.0], [0.3, -2.0]])
SCANS = [ei.scans.uniform(SHAPE, 0.12, random_state=seed) for seed in range(4)]
MASKS = np.array([scan.mask for scan in SCANS])
MOVED = with_noise(
    np.array([ndimage.shift(SAMPLE.truth.data, (*by, 0), mode="nearest") for by in OFFSETS]), 35
)


def error(result):
    return ei.metrics.nmse(SAMPLE.truth, result)


def stack():
    return hs.signals.Signal1D(MOVED * MASKS[..., None])


def as_one_path():
    path = SCANS[0] + SCANS[1] + SCANS[2] + SCANS[3]
    spectra = np.concatenate(
        [cube.reshape(-1, 80)[scan.path] for cube, scan in zip(MOVED, SCANS, strict=True)]
    )
    return ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(spectra), scan=path)


def merged():
    first, *rest = (
        ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(c), mask=m)
        for c, m in zip(MOVED, MASKS, strict=True)
    )
    return first.merge(rest[0]).merge(rest[1].merge(rest[2]))


def assert_same_visits(first, second):
    for name in ("positions", "time", "passes"):
        np.testing.assert_array_equal(getattr(first.scan_path(), name), getattr(second.scan_path(), name))
    rows = np.arange(len(first.scan_path()))
    np.testing.assert_allclose(first.measurements().take(rows), second.measurements().take(rows), rtol=1e-6)


@pytest.fixture(scope="module")
def blind():
    return error(ei.reconstruct(stack(), mask=MASKS, correct=False))


def test_every_way_to_give_passes_leads_to_the_same_visits():
    expected = acquire(stack(), SamplingSpec(MASKS))
    assert_same_visits(acquire(stack().as_lazy(), SamplingSpec(list(MASKS))), expected)
    assert_same_visits(ei.PartialEELSSpectrum.from_signal(stack(), mask=MASKS)._verified(), expected)
    assert_same_visits(merged()._verified(), expected)


@pytest.mark.parametrize("where", [{"mask": MASKS}, {"scan": SCANS}], ids=["masks", "paths"])
def test_passes_are_registered(where, blind):
    fit = ei.fit(stack(), **where)
    drift = fit.instrument.drift.data.reshape(2, 4, -1)
    np.testing.assert_allclose(drift.mean(axis=-1).T, OFFSETS, atol=0.15)
    assert (fit.instrument.corrected, fit.warnings) == (("drift",), ())
    assert error(fit.signal()) < 0.1 * blind


def test_passes_of_images_are_registered():
    truth = SAMPLE.truth.data[..., 25].astype(float)
    images = with_noise(np.array([ndimage.shift(truth, by, mode="nearest") for by in OFFSETS]), 40)
    for given in (images * MASKS, hs.signals.Signal2D(images * MASKS)):
        fit = ei.fit(given, mask=MASKS)
        np.testing.assert_allclose(
            fit.instrument.drift.data.reshape(2, 4, -1).mean(axis=-1).T, OFFSETS, atol=0.3
        )
    assert type(fit.signal()) is hs.signals.Signal2D
    assert ei.metrics.nmse(truth, fit.signal()) < 0.2 * ei.metrics.nmse(
        truth, ei.reconstruct(images, mask=MASKS, correct=False)
    )


def test_a_path_that_visits_pixels_again_survives_a_file_and_a_crop(blind, tmp_path):
    ei.save(as_one_path(), tmp_path / "a.hspy")
    eager, lazy = (ei.load(tmp_path / "a.hspy", lazy=lazy).inav[4:, :44].isig[10:] for lazy in (False, True))
    assert_same_visits(eager._verified(), lazy._verified())
    fit = lazy.fit()
    assert not fit.warnings
    assert ei.metrics.nmse(SAMPLE.truth.inav[4:, :44].isig[10:], fit.signal()) < 0.3 * blind


@pytest.mark.parametrize(
    "change", [lambda s: s * 2, lambda s: s.inav[::-1], lambda s: s.rebin(scale=(1, 1, 2))]
)
def test_visits_that_no_longer_match_the_cube_are_not_used(change):
    signal = change(as_one_path())
    with pytest.warns(ei.SamplingWarning, match="only each pixel's mean"):
        result = signal.reconstruct("nearest")
    np.testing.assert_array_equal(result.data[signal.sampling_mask], signal.data[signal.sampling_mask])


def test_every_pass_of_a_merge_has_the_same_weight():
    a, b, c = (
        ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(np.full((8, 8, 32), v)), ratio=0.5)
        for v in (1.0, 1.0, 4.0)
    )
    assert np.nanmean(a.merge(b).merge(c).data) == np.nanmean(a.merge(b.merge(c)).data) == pytest.approx(2)
    with pytest.warns(ei.SamplingWarning):
        assert np.nanmean((a.merge(b) * 7).merge(c).data) == pytest.approx(6)


def test_frames_take_each_visit_at_its_own_time():
    frames = as_one_path().reconstruct_frames(4, "nearest")
    for frame, cube, mask in zip(frames.data, MOVED, MASKS, strict=True):
        np.testing.assert_allclose(frame[mask], cube[mask])


def test_the_command_takes_a_stack(blind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ei.save(stack(), "stack.hspy")
    np.save("masks.npy", MASKS)
    run = CliRunner().invoke(
        main, ["reconstruct", "stack.hspy", "--mask", "masks.npy", "--report", "-o", "out"]
    )
    assert run.exit_code == 0, run.output
    assert error(hs.load("out/stack_reconstructed.hspy")) < 0.1 * blind
    with pytest.raises(ValueError, match="4 passes, but `mask` has 3"):
        ei.fit(stack(), mask=MASKS[:3])


def lissajous():
    time = np.linspace(0, 2 * np.pi, 1100, endpoint=False)
    return ei.scans.Scan.from_coordinates(
        SHAPE, np.column_stack([27.5 + 27.4 * np.sin(23 * time), 23.5 + 23.4 * np.sin(29 * time + 0.4)])
    )


@pytest.mark.parametrize("method", ["GP", "3S", "linear"])
def test_free_positions_are_fitted_from_where_the_probe_was(method, tmp_path):
    scan = lissajous()
    x, y = scan.coordinates.T
    shares = np.column_stack(
        [ndimage.map_coordinates(m, [y, x], mode="nearest") for m in SAMPLE.abundances.data]
    )
    listed = hs.signals.Signal1D(with_noise(shares @ SAMPLE.endmembers.data, 45))
    scan.save(tmp_path / "path.csv")
    free, rounded = (
        error(ei.PartialEELSSpectrum.from_signal(listed, scan=given).reconstruct(method))
        for given in (tmp_path / "path.csv", ei.scans.Scan(SHAPE, scan.path))
    )
    assert free < (0.75 if method == "GP" else 0.98) * rounded


@pytest.mark.parametrize("suffix", ["csv", "npz", "npy"])
def test_free_positions_survive_their_files(suffix, tmp_path):
    scan = lissajous().reordered("short").truncated(0.2)
    scan.save(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(
        ei.scans.load(tmp_path / f"a.{suffix}", shape=SHAPE).coordinates, scan.coordinates, atol=1e-6
    )
    np.save(tmp_path / "shares.npy", scan.coordinates / 56)
    with pytest.raises(ValueError, match="Give positions in pixels"):
        ei.scans.load(tmp_path / "shares.npy")


def test_a_movie_of_many_frames_is_as_sharp_as_one_still_frame():
    y, x = np.indices((32, 32))
    rng = np.random.default_rng(0)
    offsets = np.cumsum(rng.normal(0.1, 0.3, (30, 2)), axis=0)
    offsets -= offsets.mean(axis=0)

    def image(dy, dx):
        return 5 + np.cos(0.9 * (x - dx) + 0.2 * (y - dy)) + np.cos(0.8 * (y - dy) - 0.3 * (x - dx))

    movie = np.array([image(*by) for by in offsets]) + 0.5 * rng.standard_normal((30, 32, 32))
    result = ei.reconstruct(
        movie, mask=np.array([random_mask((32, 32), 0.3, seed) for seed in range(30)])
    ).data
    assert np.mean((result - image(0, 0)) ** 2) < 0.01
    assert np.polyfit(image(0, 0).ravel(), result.ravel(), 1)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("empty", [np.s_[2], np.s_[-1, 9:]], ids=["a whole pass", "the end of the last"])
def test_what_a_pass_did_not_record_is_left_out(empty):
    truth = ei.data.sample((16, 18), 40, snr=None).truth.data * 200
    stack = np.random.default_rng(0).poisson(truth, (4, *truth.shape))
    stack[empty] = 0
    with pytest.warns(ei.SamplingWarning) as caught:
        fit = ei.fit(hs.signals.Signal1D(stack), ratio=1)
    assert fit.signal().data.mean() == pytest.approx(truth.mean(), rel=0.01)
    assert [
        "taken as passes" in str(caught[0].message),
        "nothing was recorded" in str(caught[1].message),
    ] == [
        True,
        True,
    ]


def test_passes_half_a_pixel_apart_keep_the_counts_of_sharp_peaks():
    y, x = np.indices((24, 24))
    images = [
        0.1 + np.exp(2.5 * (np.cos(0.9 * (y + step)) + np.cos(0.8 * (x + step)) - 2)) for step in (-0.4, 0.4)
    ]
    values, positions = np.ravel(images), np.vstack([np.argwhere(y >= 0) + step for step in (-0.4, 0.4)])
    placement = place(positions, values / values.mean(), y.shape)
    assert np.mean(placement.mean @ values) == pytest.approx(values.mean())


def test_a_frame_with_an_empty_part_keeps_its_other_warnings(tmp_path):
    scan = ei.scans.uniform((16, 18), 0.8)
    counts = np.random.default_rng(0).poisson(50, (3, 16, 18, 20)) * scan.mask[..., None]
    counts[2][scan.order >= 150] = 0
    np.savetxt(tmp_path / "last.csv", [(0, 1), *(scan.coordinates + 1)], "%d", ",")  # as pandas heads it
    with pytest.warns(ei.SamplingWarning) as caught:
        ei.PartialEELSSpectrum.from_signal(
            hs.signals.Signal1D(counts), scan=[scan.coordinates + 1] * 2 + [tmp_path / "last.csv"], origin=1
        )
    header, empty_part = (str(entry.message) for entry in caught)
    assert "no position but a header" in header
    assert "nothing was recorded" in empty_part
