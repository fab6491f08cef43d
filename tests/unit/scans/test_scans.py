"""Patterns, and scan and mask files."""

import hyperspy.api as hs
import numpy as np
import pytest
from helpers import write_dm3
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import io, ndimage, spatial

from eels_inpaint import scans

PATTERNS = [scans.uniform, scans.blue_noise, scans.line_hop]
SCAN = scans.Scan((5, 7), [8, 34, 0, 20, 6, 8])
ROWS = [(1, 1), (6, 4), (0, 0), (6, 2), (6, 0), (1, 1)]


def jumps(scan):
    return np.linalg.norm(np.diff(scan.coordinates, axis=0), axis=1)


@given(
    st.sampled_from(PATTERNS),
    st.lists(st.integers(1, 24), min_size=1, max_size=2),
    st.floats(0.01, 1),
    st.integers(0, 99),
)
def test_patterns_have_the_exact_count_and_are_seeded(pattern, shape, ratio, seed):
    scan = pattern(shape, ratio, random_state=seed)
    assert len(scan) == scan.mask.sum() == int(ratio * np.prod(shape) + 1e-6)
    assert scan == pattern(shape, ratio, random_state=seed)
    np.testing.assert_array_equal(scan.order.ravel()[scan.path], np.arange(len(scan)))
    for length in ("short", "long"):
        assert sorted(scan.reordered(length).path) == sorted(scan.path)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_seeds_differ(pattern):
    assert pattern((20, 20), 0.2, random_state=1) != pattern((20, 20), 0.2, random_state=2)


@pytest.mark.parametrize("ratio", [0.005, 0.02, 0.05, 0.1])
def test_every_prefix_of_blue_noise_is_well_spread(ratio):
    mask, spacing = scans.blue_noise((80, 120), 0.3).truncated(ratio).mask, ratio**-0.5
    assert spatial.distance.pdist(np.argwhere(mask)).min() > 0.55 * spacing
    assert ndimage.distance_transform_edt(~mask)[5:-5, 5:-5].max() < 1.25 * spacing


def test_visiting_orders():
    scan = scans.uniform((64, 64), 0.2)
    assert jumps(scan.reordered("short")).mean() < 2.5
    assert jumps(scan.reordered("long")).min() > 12
    assert jumps(scans.uniform((16, 16), 1).reordered("short")).max() == 1
    steps = np.abs(np.diff(scans.line_hop((60, 50), 0.2, max_hop=1).coordinates, axis=0))
    assert np.sum(steps.max(axis=1) > 1) < 12


def test_repeats_merging_and_truncation():
    assert SCAN.coordinates.tolist() == list(map(list, ROWS))
    assert (len(SCAN), SCAN.ratio, SCAN.order[1, 1]) == (6, 5 / 35, 0)
    assert (SCAN + SCAN).truncated(2 / 35).path.tolist() == [8, 34]
    with pytest.raises(ValueError, match="visits only"):
        SCAN.truncated(0.5)
    with pytest.raises(ValueError, match="different grids"):
        SCAN.merge(scans.uniform((7, 5), 0.5))


@pytest.mark.parametrize("suffix", ["csv", "npz", "npy", "png", "tif"])
def test_saved_scans_come_back_unchanged(tmp_path, suffix):
    scan, path = scans.Scan((6, 9), [10, 3, 22, 10, 31]), tmp_path / f"scan.{suffix}"
    scan.save(path)
    loaded = scans.load(path, shape=scan.shape if suffix == "npy" else None)
    np.testing.assert_array_equal(loaded.mask, scan.mask)
    assert loaded == scan or suffix in ("png", "tif")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        scan.save(path)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([",", ";", "\t", " ", ", "]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(
        [None, ("x", "y"), ("Y", "X"), ("row", "column"), ("xScan", "yScan"), ('"y (px)"', '"x (px)"')]
    ),
    st.sampled_from(["", "Échantillon de test n°3", "# 20 µs"]),
    st.sampled_from(["{}", "{}.0", '"{}"', "{:.3e}"]),
)
def test_text_as_spreadsheets_save_it(tmp_path, encoding, separator, newline, header, title, number):
    step = -1 if header and header[0].strip('"')[0] in "yYr" else 1
    rows = [separator.join(map(number.format, row[::step])) for row in ROWS]
    lines = [title, separator.join(header or ()), *rows[:2], separator, *rows[2:], ""]
    (tmp_path / "scan.csv").write_bytes(newline.join(lines).encode(encoding))
    assert scans.load(tmp_path / "scan.csv") == SCAN


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nx;y\n" + "\n".join(f"{x},0;{y},0" for x, y in ROWS),
        "visit,y,x,note\n" + "\n".join(f"{k},{y},{x},ok" for k, (x, y) in enumerate(ROWS)),
        ",x,y\n" + "\n".join(f"{k},{x},{y}" for k, (x, y) in enumerate(ROWS)),
        ",My scan,\n,x,y\n" + "\n".join(f",{x},{y}," for x, y in ROWS),
        '"y" "x"\n' + "\n".join(f'"{k}" {y} {x}' for k, (x, y) in enumerate(ROWS, 1)),
        "y (px) x (px)\n" + "\n".join(f"{y} {x}" for x, y in ROWS),
        "y,x\npixels,pixels\n" + "\n".join(f"{y},{x}" for x, y in ROWS),
        "index\n" + "\n".join(map(str, SCAN.path)),
    ],
    ids=["decimal commas", "more columns", "pandas", "second column", "R", "spaces", "units", "flat"],
)
def test_other_tables(tmp_path, text):
    (tmp_path / "scan.txt").write_text(text)
    assert scans.load(tmp_path / "scan.txt", shape=(5, 7)) == SCAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("1,2\n3,four\n5,6", "line 2: 'four'"),
        ("1,2O\n3,4\n5,6", "line 1: '2O'"),
        ("x,y\nn/a,2\n3,4", "line 2: 'n/a'"),
        ("1,2\n#DIV/0!,4\n5,6", "line 2: '#DIV/0!'"),
        ("x,y\n1,\n3,", "only one column"),
        ("1,2\n3\n5,6", "line 2: a value is missing"),
        ("1,2\n3.5,4", "line 2: 3.5 is not a whole number"),
        ("1,2\nnan,4", "line 2: nan"),
        ("1;2\n1.000;4", "thousands"),
        ("a,b\n1,2\n3,4", "which is x"),
        ("0,1,2\n1,3,4", "which is x"),
        ("0,1,1\n1,0,1", "is a mask"),
        ("1,2\n-1,4", "x from -1"),
        ("1,2\n1e12,4", "limit"),
        ("1,2\n60000,60000", "limit"),
    ],
)
def test_bad_text_names_the_cause(tmp_path, text, message):
    (tmp_path / "scan.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        scans.load(tmp_path / "scan.csv")


def test_a_binary_file_is_not_taken_for_text(tmp_path):
    (tmp_path / "scan.csv").write_bytes(np.random.default_rng(0).bytes(2000))
    with pytest.raises(ValueError, match="not a text file"):
        scans.load(tmp_path / "scan.csv")


def test_array_files(tmp_path):
    full = scans.uniform((5, 7), 1)
    x, y = full.coordinates.T
    for array in (
        full.path,
        full.path.reshape(5, 7),
        full.coordinates,
        full.coordinates.T,
        np.array([x, y], "f4").reshape(2, 5, 7),
    ):
        np.save(tmp_path / "scan.npy", array)
        assert scans.load(tmp_path / "scan.npy", shape=(5, 7)) == full
    io.savemat(tmp_path / "scan.mat", {"xScan": x + 1, "yScan": y + 1})
    np.savez(tmp_path / "scan.npz", m=5, n=7, path=full.path)
    assert scans.load(tmp_path / "scan.mat") == scans.load(tmp_path / "scan.npz") == full


@pytest.mark.parametrize("layout", ["x then y", "flat"])
def test_orsay_paths_in_digital_micrograph_files(tmp_path, layout):
    full = scans.uniform((5, 7), 1)
    write_dm3(
        tmp_path / "path.dm3",
        full.path.reshape(5, 7) if layout == "flat" else full.coordinates.T.reshape(2, 5, 7),
    )
    assert scans.load(tmp_path / "path.dm3") == full


def test_files_are_never_unpickled_or_allocated_blindly(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    np.savez(tmp_path / "objects.npz", m=1, n=1, path=np.array([{}], object))
    for name in ("objects.npy", "objects.npz"):
        with pytest.raises(ValueError, match="not a plain NumPy array"):
            scans.load(tmp_path / name)
    np.savez(tmp_path / "huge.npz", m=10**6, n=10**6, path=[0])
    with pytest.raises(ValueError, match="limit"):
        scans.load(tmp_path / "huge.npz")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "dm3", "png", "hspy"])
def test_damaged_files_are_named(tmp_path, suffix):
    (tmp_path / f"broken.{suffix}").write_bytes(b"not what the suffix says")
    with pytest.raises(ValueError, match=f"broken.{suffix}"):
        scans.load(tmp_path / f"broken.{suffix}")


def test_mask_files(tmp_path):
    mask = SCAN.mask
    np.save(tmp_path / "a.npy", mask)
    np.savetxt(tmp_path / "b.txt", mask, fmt="%d")
    np.savetxt(
        tmp_path / "c.csv",
        np.where(mask, "TRUE", "FALSE"),
        fmt="%s",
        delimiter=";",
        header="Mask",
        comments="",
    )
    hs.signals.Signal2D(mask).save(tmp_path / "d.hspy")
    hs.signals.Signal2D(mask.astype("f4")).save(tmp_path / "e.tif")
    for mode in ("1", "L", "P", "RGB", "RGBA"):
        Image.fromarray(mask).convert(mode).save(tmp_path / f"{mode}.png")
    for file in tmp_path.iterdir():
        np.testing.assert_array_equal(scans.load_mask(file), mask, file.name)
        np.testing.assert_array_equal(scans.load_mask(file, invert=True), ~mask, file.name)
    np.save(tmp_path / "grey.npy", SCAN.order)
    with pytest.raises(ValueError, match="only 0 and one other value"):
        scans.load_mask(tmp_path / "grey.npy")
