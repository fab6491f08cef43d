"""The temporary copy of a lazy cube's measured spectra."""

import tempfile
from types import SimpleNamespace
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eels_inpaint._io import scratch
from eels_inpaint._io.lazy_spectra import DaskSpectra


def copied(cube, mask, chunks):
    reads, lazy = [], da.from_array(cube, chunks)
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=lazy._meta)
    return scratch.ScratchSpectra(DaskSpectra(lazy, mask), cube.dtype), reads


def everything(spectra):
    return spectra.stream(lambda block, rows: ([], [block]))[1][0]


@given(
    st.integers(0, 1000),
    st.tuples(*[st.integers(2, 9)] * 3),
    st.sampled_from(["f4", "f8", "u1", ">i2"]),
    st.sampled_from([0, 10**6]),
)
def test_it_gives_the_spectra_of_the_cube_from_one_reading(seed, chunks, dtype, in_memory):
    rng = np.random.default_rng(seed)
    cube, mask = rng.uniform(0, 200, (7, 9, 5)).astype(dtype), rng.random((7, 9)) < 0.6
    spectra, reads = copied(cube, mask, chunks)
    rows = np.flatnonzero(rng.random(mask.sum()) < 0.5)
    with mock.patch.multiple(scratch, _IN_MEMORY=in_memory, _MEMORY_DISKS=()):
        np.testing.assert_array_equal(spectra.take(rows), cube[mask][rows])
    reads.clear()
    np.testing.assert_array_equal(everything(spectra), cube[mask])
    assert not reads


@pytest.mark.parametrize("obstacle", ["little room", "fills up", "in memory", "other scheduler"])
def test_the_cube_serves_where_no_copy_can_be_made(obstacle, monkeypatch, tmp_path):
    monkeypatch.setattr(scratch, "_IN_MEMORY", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    disks = [SimpleNamespace(mountpoint=tmp_path.anchor, fstype="ext4")]
    monkeypatch.setattr(scratch.psutil, "disk_partitions", lambda all: disks)
    obstacles = {
        "little room": lambda: mock.patch("shutil.disk_usage", return_value=SimpleNamespace(free=1000)),
        "fills up": lambda: mock.patch("tempfile.SpooledTemporaryFile.write", return_value=3),
        "in memory": lambda: mock.patch(
            "psutil.disk_partitions",
            return_value=[SimpleNamespace(mountpoint=str(tmp_path.resolve()), fstype="tmpfs"), *disks],
        ),
        "other scheduler": lambda: dask.config.set(scheduler=lambda *args, **kw: dask.get(*args, **kw)),
    }
    cube, mask = np.arange(315.0).reshape(7, 9, 5), np.ones((7, 9), bool)
    spectra, reads = copied(cube, mask, 4)
    with obstacles[obstacle]():
        np.testing.assert_array_equal(spectra.take(np.array([3, 20])), cube[mask][[3, 20]])
    reads.clear()
    np.testing.assert_array_equal(everything(spectra), cube[mask])
    assert reads
    assert not list(tmp_path.iterdir())
