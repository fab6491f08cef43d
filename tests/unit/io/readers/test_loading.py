"""Acquisitions as microscopes write them."""

import gc
from contextlib import nullcontext

import h5py
import hyperspy.api as hs
import numpy as np
import psutil
import pytest
import tifffile
from helpers import random_mask, write_dm3

import eels_inpaint as ei
from eels_inpaint._io.layouts.ingest import acquire
from eels_inpaint._io.sampling_spec import SamplingSpec

pytestmark = pytest.mark.filterwarnings("error::eels_inpaint.SamplingWarning")

CUBE = ei.data.sample((30, 30), 40, snr=40).noisy.data
SCAN = ei.scans.uniform((30, 30), 0.3)
MASK = SCAN.mask
FAINT = np.random.default_rng(0).poisson(0.03, CUBE.shape)


def make(cube, **where):
    return ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(cube), **where)


def gapped(mask=MASK, fill=0.0, cube=CUBE):
    return np.where(mask[..., None], cube, fill).astype("f4")


def assert_holds(signal, mask, cube=CUBE):
    np.testing.assert_array_equal(signal.sampling_mask, mask)
    np.testing.assert_allclose(signal.data, gapped(mask, np.nan, cube), rtol=1e-6)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_gaps_are_inferred_and_the_user_is_told(fill):
    cube = gapped(fill=fill)
    with pytest.warns(ei.SamplingWarning, match="630 pixels that are all .* 30.0%"):
        assert_holds(make(cube), MASK)
    assert_holds(make(cube, mask=MASK), MASK)
    np.testing.assert_array_equal(cube, gapped(fill=fill))


def test_faint_data_need_their_mask_and_keep_their_empty_spectra():
    with pytest.raises(ValueError, match="could be all zero"):
        make(gapped(cube=FAINT))
    assert_holds(make(gapped(cube=FAINT), mask=MASK), MASK, FAINT)
    assert_holds(make(FAINT, mask=MASK), MASK, FAINT)
    assert make(FAINT, ratio=0.3).sampling_mask.sum() == 270


def test_a_ratio_keeps_the_first_part_of_a_path_or_a_seeded_choice():
    full = ei.scans.uniform((30, 30), 1, random_state=3)
    signal = make(CUBE, scan=full, ratio=0.2)
    assert_holds(signal, full.order < 180)
    assert_holds(ei.PartialEELSSpectrum.from_signal(signal, ratio=0.1), full.order < 90)
    assert_holds(make(CUBE, ratio=0.3, random_state=3), full.order < 270)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_an_aborted_scan(fill):
    done = SCAN.truncated(0.2).mask
    with pytest.warns(ei.SamplingWarning, match="90 of the mask's 270 .* aborted"):
        assert_holds(make(gapped(done, fill), scan=SCAN), done)
    rows = np.indices((30, 30))[0] < 17
    for cube in (gapped(rows, fill), gapped(rows & MASK, fill)):
        with pytest.warns(ei.SamplingWarning, match="aborted"):
            assert_holds(make(cube, mask=MASK), rows & MASK)


def test_lost_spectra_are_dropped_but_vacuum_is_kept():
    lost = MASK & random_mask((30, 30), 0.03, 5)
    with pytest.warns(ei.SamplingWarning, match="lost"):
        assert_holds(make(gapped(MASK & ~lost), mask=MASK), MASK & ~lost)
    solid = np.indices((30, 30))[0] > 9
    with pytest.warns(ei.SamplingWarning, match="vacuum"):
        assert_holds(make(gapped(MASK & solid), mask=MASK), MASK, gapped(solid))


@pytest.mark.parametrize(
    "cube", [gapped(), gapped(fill=np.nan), gapped(cube=FAINT)], ids=["zeros", "NaN", "faint"]
)
@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"mask": ~MASK}, "inverted"),
        ({"mask": MASK, "invert_mask": True}, "inverted"),
        ({"mask": MASK.T}, "transposed"),
        ({"mask": MASK[::-1]}, "flipped top to bottom"),
        ({"mask": np.roll(MASK, (1, 1), (0, 1))}, "off by one"),
        ({"scan": SCAN.coordinates[:, ::-1]}, "transposed"),
        ({"scan": SCAN.coordinates + 1}, "origin=1"),
        ({"scan": SCAN.path + 1}, "origin=1"),
    ],
)
def test_a_mask_that_the_gaps_contradict(cube, where, message):
    with pytest.raises(ValueError, match=message):
        make(cube, **where)


def test_the_named_fixes_work():
    for where in (
        {"mask": ~MASK, "invert_mask": True},
        {"scan": SCAN.coordinates + 1, "origin": 1},
        {"scan": SCAN.path + 1, "origin": 1},
        {"scan": SCAN.coordinates + np.array([100, 40]), "origin": (100, 40)},
    ):
        assert_holds(make(gapped(), **where), MASK)


@pytest.mark.parametrize(
    ("cube", "where", "message"),
    [
        (CUBE * 0, {}, "Every spectrum is empty"),
        (gapped(), {"mask": random_mask((30, 30), 0.3, 9)}, "does not match the data"),
        (CUBE[:20], {"mask": MASK}, r"\(30, 30\), but the map has shape \(20, 30\)"),
        (CUBE[:20], {"mask": MASK[:, :20]}, "fits if transposed"),
        (CUBE, {"scan": SCAN.coordinates + 100}, r"origin=\(100, 100\)"),
        (CUBE, {"scan": MASK}, "is a mask"),
        (CUBE, {"scan": SCAN, "mask": MASK}, "Give one"),
        (CUBE, {"scan": SCAN, "ratio": 0.5}, "only 0.3"),
        (CUBE, {"ratio": 20}, "0.2 for 20 %"),
        (CUBE, {"ratio": 0.2, "invert_mask": True}, "none was given"),
        (CUBE[None, None], {"ratio": 0.2}, "no spectrum-image"),
        (np.ones((2, 20_000)), {"ratio": 1}, "limit"),
        (CUBE[0], {"scan": SCAN.truncated(0.02)}, "30 spectra, but .* only 18"),
    ],
)
def test_bad_input_names_its_cause(cube, where, message):
    with pytest.raises(ValueError, match=message):
        make(cube, **where)


@pytest.mark.parametrize("lazy", [False, True])
def test_spectra_in_visiting_order_with_repeats(lazy):
    listed = CUBE.reshape(900, -1)[SCAN.path]
    signal = hs.signals.Signal1D(np.vstack([listed, 3 * listed[:50]]))
    partial = ei.PartialEELSSpectrum.from_signal(
        signal.as_lazy() if lazy else signal, scan=SCAN + ei.scans.Scan((30, 30), SCAN.path[:50])
    )
    assert partial._lazy == lazy
    assert_holds(partial, MASK, CUBE * np.where(SCAN.order < 50, 2, 1)[..., None])
    np.testing.assert_array_equal(partial.sampling_order, SCAN.order)


def test_lists_that_are_cut_short_or_sit_in_a_larger_grid():
    listed, first = CUBE.reshape(900, -1)[SCAN.path], SCAN.truncated(0.2).mask
    assert_holds(make(listed, scan=SCAN.path, shape=(30, 30), ratio=0.2), first)
    for spectra in (listed[:180], listed * (np.arange(270) < 180)[:, None]):
        with pytest.warns(ei.SamplingWarning, match="aborted"):
            assert_holds(make(spectra, scan=SCAN), first)
    moved = SCAN.coordinates + np.array([100, 40])
    with pytest.warns(ei.SamplingWarning, match="x=100, y=40"):
        cut = make(listed, scan=moved)
    assert_holds(cut, MASK)
    assert (cut.axes_manager["x"].offset, cut.axes_manager["y"].offset) == (100, 40)
    assert_holds(make(listed, scan=moved, shape=(80, 150)).inav[100:130, 40:70], MASK)


def test_a_list_folded_into_the_grids_shape_is_noticed():
    full = ei.scans.uniform((30, 30), 1)
    folded = CUBE.reshape(900, -1)[full.path].reshape(CUBE.shape)
    with pytest.raises(ValueError, match="in_scan_order=True"):
        make(folded, scan=full, ratio=0.3)
    assert_holds(make(folded, scan=full, ratio=0.3, in_scan_order=True), MASK)


def test_a_line_scan_with_its_path():
    scan = ei.scans.uniform((30,), 0.5)
    for given in (scan, scan.path, scan.coordinates):
        assert_holds(make(CUBE[0], scan=given), scan.mask, CUBE[0])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_tiff_stack_loads_whichever_axis_is_energy(tmp_path, lazy):
    cube, mask = (1000 * CUBE[:20].clip(0.01)).astype("u2"), MASK[:20]
    for name, data in (("first.tif", np.moveaxis(cube, -1, 0)), ("last.tif", cube)):
        tifffile.imwrite(tmp_path / name, data)
        assert_holds(ei.load(tmp_path / name, mask=mask, lazy=lazy), mask, cube)
    with pytest.warns(ei.SamplingWarning, match="40 energy channels"):
        assert ei.load(tmp_path / "first.tif", ratio=0.5).data.shape == cube.shape
    assert ei.load(tmp_path / "last.tif", ratio=0.5, energy_axis=-1).data.shape == cube.shape


def test_a_file_of_several_signals(tmp_path):
    stack = np.moveaxis(CUBE, -1, 0)
    write_dm3(tmp_path / "one.dm3", CUBE[..., 0], stack)
    assert_holds(ei.load(tmp_path / "one.dm3", mask=MASK), MASK)
    write_dm3(tmp_path / "dual.dm3", CUBE[..., 0], stack, 2 * stack)
    with pytest.raises(ValueError, match=r"several spectrum-images. Pick one with `select`.* 1: .*; 2: "):
        ei.load(tmp_path / "dual.dm3", mask=MASK)
    assert_holds(ei.load(tmp_path / "dual.dm3", mask=MASK, select=2), MASK, 2 * CUBE)


def test_odd_names_and_missing_files(tmp_path):
    hs.signals.Signal1D(CUBE).save(tmp_path / "map [1] é.hspy")
    np.save(tmp_path / "map.npy", CUBE)
    for name in ("map [1] é.hspy", "map.npy"):
        assert_holds(ei.load(str(tmp_path / name), mask=MASK), MASK)
    with pytest.raises(FileNotFoundError, match=r"absent\.dm4"):
        ei.load(tmp_path / "absent.dm4")


def test_a_failed_save_leaves_the_old_file(partial, tmp_path):
    ei.save(partial, tmp_path / "map.hspy")
    before = (tmp_path / "map.hspy").read_bytes()
    with pytest.raises(FileExistsError):
        ei.save(partial, tmp_path / "map.hspy")
    failing = partial.as_lazy()
    failing.data = failing.data.map_blocks(lambda block: 1 // 0, meta=failing.data._meta)
    with pytest.raises(ZeroDivisionError):
        ei.save(failing, tmp_path / "map.hspy", overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("layout", ["pairs", "pairs with an index", "flat", "from 1"])
def test_the_header_that_pandas_writes_is_no_position(layout, tmp_path):
    scan = ei.scans.uniform(MASK.shape, 0.3)
    rows = {
        "pairs": ["0,1", *(f"{x},{y}" for x, y in scan.coordinates)],
        "pairs with an index": [",0,1", *(f"{n},{x},{y}" for n, (x, y) in enumerate(scan.coordinates))],
        "flat": ["0", *map(str, scan.path)],
        "from 1": ["0,1", *(f"{x},{y}" for x, y in scan.coordinates + 1)],
    }[layout]
    (path := tmp_path / "path.csv").write_text("\n".join(rows))
    listed = hs.signals.Signal1D(CUBE.reshape(MASK.size, -1)[scan.path])
    where = {"scan": path, "shape": MASK.shape, "origin": 1 if layout == "from 1" else None}
    for signal in (listed, hs.signals.Signal1D(CUBE * scan.mask[..., None])):
        with nullcontext() if "index" in layout else pytest.warns(ei.SamplingWarning, match="pandas"):
            assert_holds(ei.PartialEELSSpectrum.from_signal(signal, **where), scan.mask)
    if "index" not in layout:
        with pytest.raises(ValueError, match="may be a position or the header"):
            ei.PartialEELSSpectrum.from_signal(listed.inav[:-9], **where)


def test_a_first_position_that_looks_like_that_header_is_kept(tmp_path):
    scan = ei.scans.Scan(MASK.shape, np.r_[MASK.shape[1], 50:90])
    scan.save(tmp_path / "path.csv", header=False)
    listed = hs.signals.Signal1D(CUBE.reshape(MASK.size, -1)[scan.path])
    assert_holds(
        ei.PartialEELSSpectrum.from_signal(listed, scan=tmp_path / "path.csv", shape=MASK.shape), scan.mask
    )


@pytest.mark.parametrize("ratio", [1, 0.5])
@pytest.mark.parametrize(
    "hole", [np.s_[8:14, 8:14], np.s_[18:], np.s_[3, 4]], ids=["hole", "last rows", "pixel"]
)
def test_vacuum_in_a_full_scan_stays_empty(hole, ratio):
    truth = np.full((24, 24, 64), 20.0)
    truth[hole] = 0
    with pytest.warns(ei.SamplingWarning, match="kept as measurements of vacuum"):
        result = ei.reconstruct(np.random.default_rng(0).poisson(truth), "3S", ratio=ratio)
    assert result.data.mean(axis=-1)[result.metadata.Sampling.mask & ~truth.any(axis=-1)].max(initial=0) < 5
    assert result.metadata.Sampling.mask.mean() == ratio


def test_a_partial_scan_is_not_taken_for_a_full_one_with_vacuum():
    with pytest.warns(ei.SamplingWarning), pytest.raises(ValueError, match=r"only 0\.3 of the pixels"):
        ei.reconstruct(CUBE * MASK[..., None], ratio=1)


def test_a_nexus_cube_without_axes_loads(sample, tmp_path):
    with h5py.File(tmp_path / "map.nxs", "w") as file:
        file["entry/map/data"] = sample.noisy.data
    assert ei.load(tmp_path / "map.nxs", ratio=0.5).data.shape == sample.noisy.data.shape


@pytest.mark.parametrize(("units", "factor"), [("ev", 1), ("EV", 1), ("KeV ", 1e-3)])
def test_an_energy_unit_may_be_in_any_case(units, factor):
    signal = hs.signals.Signal1D(CUBE)
    axis = signal.axes_manager[-1]
    axis.offset, axis.scale, axis.units = 280 * factor, factor, units
    np.testing.assert_allclose(acquire(signal, SamplingSpec()).energy_losses, 280 + np.arange(40))


@pytest.mark.parametrize("name", ["one.msa", "one.csv", "one.hspy"])
def test_a_file_of_one_spectrum_is_a_line_of_one_pixel(tmp_path, name):
    spectrum = hs.signals.Signal1D(CUBE[0, 0])
    spectrum.axes_manager[0].offset, spectrum.axes_manager[0].units = 280, "eV"
    ei.save(spectrum, tmp_path / name)
    loaded = ei.load(tmp_path / name)
    np.testing.assert_allclose(loaded.data, CUBE[0, :1], rtol=1e-6)
    assert (loaded.axes_manager[-1].offset, loaded.tmp_parameters.original_filename) == (280, "one")


def test_a_missing_position_is_called_that(tmp_path):
    (tmp_path / "scan.csv").write_text("x,y\n1.5,2.5\n3.5,nan\n2.25,4.75\n")
    with pytest.raises(ValueError, match="line 3: nan is no position"):
        ei.scans.load(tmp_path / "scan.csv")


@pytest.mark.parametrize("name", ["a.npy", "a.rpl"])
def test_a_loaded_file_is_no_longer_mapped(sample, tmp_path, name):
    if not hasattr(psutil.Process, "memory_maps"):
        pytest.skip("this system does not list mapped files")
    np.save(tmp_path / name, sample.noisy.data) if name.endswith("npy") else ei.save(
        sample.noisy, tmp_path / name
    )
    gc.disable()
    try:
        loaded = ei.load(tmp_path / name, ratio=1)
        assert not [entry.path for entry in psutil.Process().memory_maps() if tmp_path.name in entry.path]
    finally:
        gc.enable()
    np.testing.assert_allclose(loaded.data, sample.noisy.data, 1e-6)
