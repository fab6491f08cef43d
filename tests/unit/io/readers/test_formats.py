"""Files that HyperSpy reads open here too, and those that do not get the true reason."""

import os
import subprocess
import sys
import tracemalloc

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
import rsciio.nexus
from click.testing import CliRunner
from helpers import write_dm3

import eels_inpaint as ei
from eels_inpaint._apps.cli import main
from eels_inpaint._io.readers import formats
from eels_inpaint._utils import limits

CUBE = np.random.default_rng(0).poisson(100, (8, 9, 32)).astype(float)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_markers():
    signal, points = hs.signals.Signal1D(CUBE), np.empty((9, 8), object)
    for index in np.ndindex(points.shape):
        points[index] = np.array([[5.0, 100.0]])
    signal.add_marker(hs.plot.markers.Points(offsets=points), permanent=True, plot_marker=False)
    return signal


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.sur", "a.hdf5", "a.h5", "a.unknown", "markers.hspy"])
def test_it_opens_and_its_results_are_saved(name, lazy):
    written = name if name.endswith("sur") else "written.hspy"
    (with_markers() if "markers" in name else hs.signals.Signal1D(CUBE)).save(written)
    os.rename(written, name)
    signal = ei.load(name, ratio=1, lazy=lazy)
    np.testing.assert_allclose(signal.data, CUBE, rtol=1e-6)
    fit = signal.fit("nearest")
    fit.save("fit.hspy")
    ei.save(ei.load_fit("fit.hspy").signal(), "result.hspy")
    np.testing.assert_allclose(hs.load("result.hspy").data, CUBE, rtol=1e-6)


def test_a_reader_and_its_options_pass_through():
    cubes = []
    for offset in (-20, 480):
        signal = hs.signals.Signal1D(CUBE + offset, metadata={"General": {"title": f"at{offset + 20}"}})
        for axis, name in zip(signal.axes_manager._axes, "yxE", strict=True):
            axis.name, axis.units = name, "eV" if name == "E" else "nm"
        signal.axes_manager[-1].offset = offset
        cubes.append(signal._to_dictionary())
    rsciio.nexus.file_writer("dual.nxs", cubes)
    os.rename("dual.nxs", "dual.dat")
    with pytest.raises(ValueError, match=r"-20 to 11 eV.*480 to 511 eV"):
        ei.load("dual.dat", ratio=1, reader="nexus")
    for choice in ({"dataset_key": "at500"}, {"select": 1}):
        signal = ei.load("dual.dat", ratio=1, reader="nexus", **choice)
        assert not signal._lazy
        np.testing.assert_array_equal(signal.data, CUBE + 480)
    told = CliRunner().invoke(
        main, ["info", "dual.dat", "--reader", "nexus", "--reader-option", "dataset_key=at500"]
    )
    assert "480 to 511 eV" in told.output
    with pytest.raises(TypeError, match=r"'ration'.*dataset_key"):
        ei.load("dual.dat", ration=1, reader="nexus")
    with pytest.raises(ValueError, match="no reader 'gatam'"):
        ei.load("dual.dat", reader="gatam")


@pytest.mark.parametrize(
    ("group", "kind"), [("Acquisition0", "Delmic"), ("Measurement_000", "USID"), ("Experiments", "HSPY")]
)
def test_an_hdf5_file_shows_its_reader(group, kind, tmp_path):
    with h5py.File("a.h5", "w") as file:
        file.create_group(group)
    assert formats.find_reader(tmp_path / "a.h5", None)["name"] == kind


def test_damaged_is_said_only_of_damage(tmp_path, monkeypatch):
    with h5py.File("other.h5", "w") as file:
        file["data"] = CUBE
    hs.signals.Signal1D(CUBE).save("whole.hspy")
    (tmp_path / "cut.hspy").write_bytes((tmp_path / "whole.hspy").read_bytes()[:4000])
    for name in ("a.xml", "a.docx", "a.nc"):
        (tmp_path / name).write_text("<settings/>")
    for name, message in (
        ("other.h5", "`reader`: one of"),
        ("a.xml", "JobinYvon"),
        ("a.docx", "`reader`"),
        ("a.nc", "run code"),
    ):
        with pytest.raises(ValueError, match=message) as caught:
            ei.load(name)
        assert "damaged" not in str(caught.value)
    with pytest.raises(ValueError, match=r"cut\.hspy is damaged"):
        ei.load("cut.hspy")
    monkeypatch.setitem(sys.modules, "rsciio.usid", None)
    with pytest.raises(ImportError, match="not installed"):
        ei.load("other.h5", reader="usid")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5000, 5000, 4), (64, 64, 20000), (600, 256, 256, 4)])
def test_input_past_the_limits_is_refused_unread(shape):
    hs.signals.Signal1D(np.ones((2,) * len(shape), "f4")).save("large.hspy")
    with h5py.File("large.hspy", "r+") as file:
        group = file["Experiments/__unnamed__"]
        del group["data"]
        group.create_dataset("data", shape, "f4", chunks=(1, 64, 64, 4)[-len(shape) :])
        for number, size in enumerate(shape):
            group[f"axis-{number}"].attrs["size"] = size
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit"):
        ei.load("large.hspy", ratio=0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < np.prod(shape) * 4 / 5


def test_a_lazy_gatan_file_is_read_in_whole_spectra(tmp_path):
    write_dm3(tmp_path / "a.dm3", np.ones((300, 200, 100)))
    signal = ei.load("a.dm3", ratio=0.2, lazy=True, energy_axis=0)
    assert signal.data.numblocks[1:] == (1, 1) < signal.data.numblocks[:2]


@pytest.mark.parametrize(
    ("line", "limit", "stat"),
    [
        ("0::/slurm/job/step/task", "slurm/job/memory.max", "anon"),
        ("4:memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_limit_some_control_groups_up_is_seen(line, limit, stat, tmp_path):
    limit = tmp_path / "sys/fs/cgroup" / limit
    files = {
        tmp_path / "proc/self/cgroup": f"3:cpu:/other\n{line}\n",
        limit: "1000\n",
        limit.with_name("memory.stat"): f"file 600\n{stat} 300\n",
        limit.parent / "step/memory.max": "max\n",
    }
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert list(limits.cgroup_room(tmp_path, resident=100)) == [700]


DOUBLING = """
import numpy
def double(x):
    x[0] *= 2
compiled(double)(x := numpy.array([21]))
print(*x)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it sets resource limits")
def test_ulimit_is_seen_and_a_full_cache_does_no_harm(tmp_path):
    (tmp_path / "job.py").write_text(
        """
import resource, psutil
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
from eels_inpaint._utils import limits
from eels_inpaint._utils.compiling import compiled
"""
        + DOUBLING
        + """
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(0 < limits.available_memory() <= 10**8)
"""
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-B", "job.py"], env=environment, text=True, capture_output=True)
    assert done.stdout.split() == ["42", "True"]
    assert "compiling its solver" in done.stderr


@pytest.mark.slow
def test_a_damaged_cache_mends_itself(tmp_path):
    (tmp_path / "job.py").write_text("from eels_inpaint._utils.compiling import compiled\n" + DOUBLING)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def compiles():
        done = subprocess.run(
            [sys.executable, "-B", "job.py"], env=environment, cwd=tmp_path, text=True, capture_output=True
        )
        assert done.stdout.split() == ["42"]
        return "compiling its solver" in done.stderr

    assert compiles()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.slow
def test_a_velox_file_lists_its_cubes_by_energy(shared):
    with pytest.raises(ValueError, match=r"`select`.*800 to 1146.*480 to 826"):
        ei.load(shared / "velox_eels_eds.emd", ratio=0.5)


def test_a_lazy_gatan_cube_is_read_in_bands_and_never_mapped(tmp_path, monkeypatch):
    cube = np.random.default_rng(0).random((40, 30, 20), np.float32)
    write_dm3(tmp_path / "a.dm3", cube)
    monkeypatch.setattr("eels_inpaint._io.readers.formats._CHUNK_SIZE", "20KiB")
    monkeypatch.delattr(np, "memmap")
    signal = ei.load(tmp_path / "a.dm3", ratio=1, lazy=True, energy_axis=0)
    assert signal.data.numblocks[0] > 1
    np.testing.assert_array_equal(signal.data.compute(), np.moveaxis(cube, 0, -1))
