"""Taking a scan, on a microscope that is a function."""

import os
import signal
import threading
import time

import hyperspy.api as hs
import numpy as np
import pytest

import eels_inpaint as ei
from eels_inpaint._io.readers import runs
from eels_inpaint.microscope._view import _stopping_on_interrupt

SHAPE = (36, 44)
Y, X = np.indices(SHAPE)
DISCS = [1 / (1 + np.exp(2 * (np.hypot(Y - 18, X - x) - 6))) for x in (11, 33)]
CUBE = np.dstack(DISCS) @ np.kron(np.eye(2), np.ones(20)) * 50 + np.random.default_rng(0).normal(
    100, 1, (*SHAPE, 40)
)


def assert_only_the_result_is_left(folder):
    """And the lock file, which we must not delete. On Windows, filelock may do that itself."""
    names = set(os.listdir(folder))
    assert names - {".a.hspy.lock"} == {"a.hspy"}
    assert ".a.hspy.lock" in names or os.name == "nt"


def measure(places):
    return CUBE[places[:, 1], places[:, 0]]


def failing(after, then):
    """It goes wrong in the batch that follows `after` spectra."""
    seen = []

    def flawed(places):
        seen.extend(places)
        return measure(places) if len(seen) <= after else then(measure(places))

    return flawed


def assert_holds(result, count):
    assert result.sampling_mask.sum() == count
    np.testing.assert_allclose(result.data[result.sampling_mask], CUBE[result.sampling_mask], rtol=1e-6)


def test_a_run_has_its_order_times_and_calibration_and_is_the_same_again(tmp_path):
    asked = []
    result = ei.acquire(
        lambda p: asked.append(p) or measure(p),
        SHAPE,
        path=tmp_path / "a.hspy",
        pixel_size=0.5,
        energy=(200, 2),
    )
    assert_holds(result, 316)
    x, y = np.vstack(asked).T
    np.testing.assert_array_equal(result.metadata.Sampling.order[y, x], np.arange(316))
    assert (np.diff(result.metadata.Sampling.times) > 0).all()
    assert (result.axes_manager[0].scale, result.axes_manager[-1].axis[1]) == (0.5, 202)
    assert_only_the_result_is_left(tmp_path)
    np.testing.assert_array_equal(ei.load(tmp_path / "a.hspy").data, ei.acquire(measure, SHAPE).data)
    with pytest.raises(FileExistsError, match="resume=True"):
        ei.acquire(measure, SHAPE, path=tmp_path / "a.hspy")


def test_it_goes_to_the_edges_that_the_window_shows():
    rims = [np.abs(disc - 0.5) < 0.45 for disc in DISCS]
    steered, plain = (
        ei.acquire(measure, SHAPE, window=(0, 20), adaptive=own).sampling_mask for own in (True, False)
    )
    assert steered[rims[0]].mean() > 1.5 * max(steered[rims[1]].mean(), plain[rims[0]].mean())


def test_it_stops_at_an_error_at_a_time_and_on_request():
    assert 60 < ei.acquire(measure, SHAPE, ratio=0.8, error=0.1).sampling_mask.sum() < 700
    stop = threading.Event()
    assert_holds(ei.acquire(failing(20, lambda own: stop.set() or own), SHAPE, stop=stop, batch_size=10), 30)
    timed = ei.acquire(lambda p: time.sleep(0.05 * len(p)) or measure(p), SHAPE, time_limit=1)
    assert 0 < timed.sampling_mask.sum() <= 20


def test_several_signals_come_back_as_a_list_and_resume(tmp_path):
    def three(places):
        low = hs.signals.Signal1D(measure(places)[:, :9])
        low.axes_manager[-1].offset = -3
        return measure(places), low, measure(places).sum(axis=1)

    ei.acquire(three, SHAPE, ratio=0.05, path=tmp_path / "a.hspy")
    core, low, image = ei.acquire(three, SHAPE, ratio=0.1, path=tmp_path / "a.hspy", resume=True)
    assert_holds(core, 158)
    assert (low.axes_manager[-1].offset, image.data.shape) == (-3, SHAPE)
    np.testing.assert_allclose(hs.load(tmp_path / "a_3.hspy").data, core.data.sum(axis=-1), rtol=1e-5)
    assert len(ei.fit([core, low], "linear")) == 2


def with_nan(spectra):
    spectra[3, 5] = np.nan
    return spectra


def on_another_axis(spectra):
    moved = hs.signals.Signal1D(spectra)
    moved.axes_manager[-1].offset = 5
    return moved


@pytest.mark.slow
@pytest.mark.parametrize(
    ("then", "kind", "message", "count"),
    [
        (lambda own: 1 / 0, ZeroDivisionError, "40 spectra so far", 40),
        (lambda own: signal.raise_signal(signal.SIGINT) or own, KeyboardInterrupt, "50 spectra so far", 50),
        (with_nan, ValueError, "NaN", 49),
        (lambda own: own[1:], ValueError, r"shape \(9, 40\) for 10 positions", 40),
        (on_another_axis, ValueError, "another energy axis", 40),
    ],
)
@pytest.mark.usefixtures("interruptible")
def test_a_failure_loses_nothing_and_the_run_resumes(tmp_path, then, kind, message, count):
    with pytest.raises(kind, match=message):
        ei.acquire(failing(40, then), SHAPE, path=(path := tmp_path / "a.hspy"), batch_size=10)
    assert_holds(before := ei.load(path), count)
    assert (tmp_path / "a_rejected_1.npz").exists() == (kind is ValueError)
    assert_holds(after := ei.acquire(measure, SHAPE, ratio=0.1, path=path, resume=True), 158)
    np.testing.assert_array_equal(
        after.metadata.Sampling.order < count, before.sampling_mask | ~after.sampling_mask
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_a_killed_run_opens_and_resumes(tmp_path):
    if not (child := os.fork()):
        ei.acquire(failing(30, lambda own: os._exit(0)), SHAPE, path=tmp_path / "a.hspy", batch_size=10)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert_holds(ei.load(tmp_path / "a.hspy"), 30)
    assert_holds(ei.acquire(measure, SHAPE, ratio=0.05, path=tmp_path / "a.hspy", resume=True), 79)
    assert_only_the_result_is_left(tmp_path)


def test_without_a_path_a_failure_says_where_the_spectra_are(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(ZeroDivisionError, match=r"run\.hspy"):
        ei.acquire(failing(20, lambda own: 1 / 0), SHAPE, batch_size=10)
    assert_holds(ei.load(next(tmp_path.rglob("run.hspy"))), 20)


def test_a_large_run_is_lazy_and_a_line_works(monkeypatch):
    assert ei.acquire(measure, (44,), ratio=0.5).data.shape == (44, 40)
    monkeypatch.setattr(runs, "_LAZY_FROM", 0)
    result = ei.acquire(measure, SHAPE, ratio=0.05)
    assert result._lazy
    result.compute()
    assert_holds(result, 79)


@pytest.mark.usefixtures("interruptible")
def test_in_jupyter_only_a_second_interrupt_cuts_a_batch_short():
    stop = threading.Event()
    with _stopping_on_interrupt(stop):
        signal.raise_signal(signal.SIGINT)
        assert stop.is_set()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_a_scan_is_saved_for_quantum_detectors(tmp_path):
    scan = ei.scans.Scan((4, 6), [7, 0, 23])
    scan.save(tmp_path / "a.xy")
    assert (tmp_path / "a.xy").read_text().split() == ["1,1", "0,0", "5,3"]
    np.testing.assert_array_equal(ei.scans.load(tmp_path / "a.xy").path, scan.path)


def never(places):
    raise AssertionError("the sample was exposed")


def test_a_second_run_on_a_path_is_refused_before_it_measures(tmp_path):
    ei.acquire(measure, SHAPE, ratio=0.02, path=(path := tmp_path / "a.hspy"))

    def with_a_rival(places):
        with pytest.raises(FileExistsError, match="Another run"):
            ei.acquire(never, SHAPE, ratio=0.5, path=path, resume=True)
        return measure(places)

    assert_holds(ei.acquire(with_a_rival, SHAPE, ratio=0.03, path=path, resume=True), 47)
    assert_only_the_result_is_left(tmp_path)


def test_a_run_that_needs_another_runs_name_neither_hides_nor_takes_it(tmp_path):
    ei.acquire(measure, SHAPE, ratio=0.02, path=tmp_path / "a_2.hspy")
    with pytest.raises(FileExistsError, match="needs that name"):
        ei.acquire(lambda p: (measure(p), -measure(p)), SHAPE, path=tmp_path / "a.hspy")
    assert_holds(ei.load(tmp_path / "a_2.hspy"), 31)
    with pytest.raises(FileExistsError, match="needs that name"):
        ei.acquire(never, SHAPE, path=tmp_path / "a.hspy", resume=True)
    (tmp_path / "a_2.hspy").unlink()
    with pytest.raises(FileExistsError, match="further signal"):
        ei.acquire(never, SHAPE, path=tmp_path / "a_2.hspy")


def test_a_resumed_run_knows_its_calibration_and_refuses_another(tmp_path):
    path = tmp_path / "a.hspy"
    ei.acquire(measure, SHAPE, ratio=0.02, path=path, pixel_size=2.0, energy=(200, 2))
    for wrong, message in [
        ({"pixel_size": 5.0}, "2 nm"),
        ({"energy": (210, 2)}, "200 to 278"),
        ({"window": (500, 520)}, "window"),
    ]:
        with pytest.raises(ValueError, match=message):
            ei.acquire(never, SHAPE, path=path, resume=True, **wrong)
    resumed = ei.acquire(measure, SHAPE, ratio=0.04, path=path, resume=True)
    assert (resumed.axes_manager[0].scale, resumed.axes_manager[-1].axis[1]) == (2, 202)
    for window in ((100, 150), [(200, 210), (220, 230)]):
        with pytest.raises(ValueError, match="window"):
            ei.acquire(never, SHAPE, energy=(200, 2), window=window)


def test_another_exposure_stops_a_run(tmp_path):
    def exposed(seconds):
        described = {"Acquisition_instrument": {"TEM": {"Detector": {"EELS": {"dwell_time": seconds}}}}}
        return lambda places: hs.signals.Signal1D(measure(places), metadata=described)

    ei.acquire(exposed(0.1), SHAPE, ratio=0.02, path=tmp_path / "a.hspy")
    with pytest.raises(ValueError, match=r"exposure is now 0\.5"):
        ei.acquire(exposed(0.5), SHAPE, path=tmp_path / "a.hspy", resume=True)
    assert_holds(ei.load(tmp_path / "a.hspy"), 31)


@pytest.mark.parametrize("size", [1, 2, 40])
@pytest.mark.parametrize("entry", [np.array, list, hs.signals.Signal1D, np.sum, lambda own: (own, own.sum())])
def test_a_list_has_an_entry_for_each_position_at_any_batch_size(size, entry):
    count = 2 * size + 1
    found = ei.acquire(
        lambda p: [entry(own) for own in measure(p)],
        SHAPE,
        ratio=(count + 0.1) / Y.size,
        batch_size=size,
        adaptive=False,
    )
    for own in found if isinstance(found, list) else [found]:
        mask = own.metadata.Sampling.mask
        assert mask.sum() == count
        np.testing.assert_allclose(
            own.data[mask], CUBE[mask] if own.data.ndim == 3 else CUBE[mask].sum(1), 1e-5
        )


def test_if_the_last_write_fails_the_batches_are_safe(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left")

    with monkeypatch.context() as patch:
        patch.setattr("eels_inpaint.microscope._store.save_together", full)
        with pytest.raises(OSError, match="are safe in"):
            ei.acquire(measure, SHAPE, ratio=0.02, path=tmp_path / "a.hspy")
    assert_holds(ei.acquire(never, SHAPE, ratio=0.02, path=tmp_path / "a.hspy", resume=True), 31)
    assert_only_the_result_is_left(tmp_path)
