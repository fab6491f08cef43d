"""A save that fails or is interrupted loses nothing."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import hyperspy.api as hs
import numpy as np
import pytest

import eels_inpaint as ei
from eels_inpaint._io.writers import hyperspy_files
from eels_inpaint._utils import atomic


def flat(value, title=""):
    return hs.signals.Signal1D(np.full((4, 5, 6), float(value)), metadata={"General": {"title": title}})


@pytest.mark.parametrize("step", ["write", "rename"])
def test_files_that_belong_together_change_together(step, tmp_path, monkeypatch):
    ei.Unmixing(flat(1), flat(1), flat(1)).save(tmp_path / "u")
    module, name = (hyperspy_files, "_write_hdf5") if step == "write" else (os, "replace")
    real, calls = getattr(module, name), iter(range(1, 99))

    def failing(*arguments, **options):
        if next(calls) == (3 if step == "write" else 5):
            raise OSError("no room")
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, failing)
    with pytest.raises(OSError, match="no room"):
        ei.Unmixing(flat(2), flat(2), flat(2)).save(tmp_path / "u", overwrite=True)
    assert [hs.load(path).data.mean() for path in tmp_path.iterdir()] == [1, 1, 1]


def test_a_file_that_appears_during_the_save_is_kept(tmp_path):
    def race():
        with atomic.atomic_path(tmp_path / "a", overwrite=False) as draft:
            draft.write_text("ours")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(FileExistsError):
        race()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_the_store_that_a_lazy_signal_reads_is_not_replaced(sample, tmp_path):
    ei.save(sample.noisy, path := tmp_path / "a.zspy")
    loaded = ei.load(path, ratio=0.3, lazy=True)
    for signal in (hs.load(path, lazy=True) * 2, loaded, loaded.reconstruct("linear")):
        with pytest.raises(ValueError, match="would change it"):
            ei.save(signal, path, overwrite=True)
    np.testing.assert_array_equal(hs.load(path).data, sample.noisy.data)


def test_a_folder_that_is_no_store_is_not_replaced(tmp_path):
    (tmp_path / "a.zspy").mkdir()
    (tmp_path / "a.zspy/notes.txt").write_text("mine")
    with pytest.raises(IsADirectoryError):
        ei.save(flat(1), tmp_path / "a.zspy", overwrite=True)


@pytest.mark.parametrize("suffix", ["hspy", "zspy"])
@pytest.mark.parametrize(
    "title", [r"day1\map", r"$\mu$m", "a/b", ".", "..", "C: x?", "α" * 300, ".zattrs", ""]
)
def test_any_title_comes_back(title, suffix, tmp_path):
    signal = flat(3, title)
    ei.save(signal, tmp_path / f"a.{suffix}")
    again = hs.load(tmp_path / f"a.{suffix}")
    assert (again.metadata.General.title, again.data.mean(), signal.metadata.General.title) == (
        title,
        3,
        title,
    )


def test_an_older_error_map_goes_with_its_map(tmp_path):
    ei.save(ei.Estimate(flat(1), flat(2)), tmp_path / "a.hspy")
    (tmp_path / "a.hspy").unlink()
    with pytest.raises(FileExistsError, match="a_std"):
        ei.save(ei.Estimate(flat(3), None), tmp_path / "a.hspy")
    ei.save(ei.Estimate(flat(3), None), tmp_path / "a.hspy", overwrite=True)
    assert os.listdir(tmp_path) == ["a.hspy"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.parametrize("renames", range(4))
def test_the_next_load_mends_a_save_that_was_killed(tmp_path, renames):
    ei.save(ei.Estimate(flat(1), flat(1)), tmp_path / "a.hspy")
    if not (child := os.fork()):
        real, calls = os.replace, iter(range(9))
        os.replace = lambda *paths: real(*paths) if next(calls) < renames else os._exit(0)
        ei.save(ei.Estimate(flat(2), flat(2)), tmp_path / "a.hspy", overwrite=True)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    with pytest.raises(ValueError, match="not a saved fit"):
        ei.load_fit(tmp_path / "a.hspy")
    found = {path.name: hs.load(path).data.mean() for path in tmp_path.iterdir()}
    assert found == dict.fromkeys(["a.hspy", "a_std.hspy"], 1 + (renames > 2))


def test_a_file_that_is_open_elsewhere_is_named(tmp_path, monkeypatch):
    def as_on_windows(*paths):
        raise PermissionError(13, "Access is denied")

    ei.save(flat(1), tmp_path / "a.hspy")
    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(PermissionError, match=r"a\.hspy cannot be replaced.*lazy signal"):
        ei.save(flat(2), tmp_path / "a.hspy", overwrite=True)
    assert os.listdir(tmp_path) == ["a.hspy"]


def test_saves_that_overlap_leave_dask_as_it_was(tmp_path):
    both, before = threading.Barrier(2), dask.config.get("scheduler", None)

    def save(name):
        def waiting(block):
            both.wait(20)
            return block

        data = da.ones((4, 4, 8)).map_blocks(waiting, meta=np.ones((0, 0, 0)), name=name)
        ei.save(hs.signals.Signal1D(data).as_lazy(), tmp_path / f"{name}.zspy")

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, "ab"))
    assert dask.config.get("scheduler", None) == before
    assert hs.load(tmp_path / "b.zspy", lazy=True).data.sum().compute() == 128


def test_a_full_disk_stops_the_work(tmp_path):
    resource, seen = pytest.importorskip("resource"), []
    data = da.ones((200, 16, 1024), chunks=(1, 16, 1024), dtype="f4")
    data = data.map_blocks(lambda block: seen.append(1) or block, meta=data._meta)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(OSError, match="disk full"):
            ei.save(hs.signals.Signal1D(data).as_lazy(), tmp_path / "a.hspy")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(seen) < 100


def test_every_result_is_saved_or_refused_by_name(sample, tmp_path):
    instrument = sample.measure(0.3).fit("linear").instrument
    ei.save(instrument, tmp_path / "a.png")
    for result, name in ((instrument, "Instrument"), (sample, "Sample"), (np.ones(3), "ndarray")):
        with pytest.raises(TypeError, match=name):
            ei.save(result, tmp_path / "a.hspy")
    assert os.listdir(tmp_path) == ["a.png"]
