"""Formats for other programs: TIFF for maps, .msa and .csv for spectra, Ripple for cubes."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import rsciio.msa
import rsciio.tiff

from .._reading import cubes, sampling
from .._reading.template import axis_dicts, axis_units
from .._support.threads import slices

#: A private TIFF tag, which holds the command's mark.
MARK_TAG = 65_100


def as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def require_kind(signal: Any, path: Path) -> None:
    manager, suffix = signal.axes_manager, path.suffix.lower()
    spectra = manager.signal_dimension == 1
    what, fits = {
        ".tif": (
            "a map, or a stack of them",
            signal.data.ndim <= 3 and (not spectra or signal.data.ndim == 1),
        ),
        ".png": (
            "one map or one spectrum",
            not manager.navigation_dimension and manager.signal_dimension in (1, 2),
        ),
        ".msa": ("one spectrum", spectra and not manager.navigation_dimension),
        ".csv": ("one spectrum, or a list of them", spectra and manager.navigation_dimension <= 1),
        ".rpl": ("a map of spectra", spectra and manager.navigation_dimension in (1, 2)),
    }[".tif" if suffix == ".tiff" else suffix]
    if not fits or signal.data.dtype.kind not in "biuf":
        raise ValueError(
            f"A {suffix} file holds {what}, and this is {signal!r}. Save it as .hspy, or take a `map` of it."
        )
    if suffix not in (".csv", ".png") and not all(axis.is_uniform for axis in manager._axes):
        raise ValueError(f"A {suffix} file cannot hold an unevenly spaced axis. Save it as .hspy or .csv.")


def write_tiff(signal: Any, draft: Path, mark: str = "") -> None:
    """32-bit, with the pixel size in the tags that Fiji and DigitalMicrograph read."""
    content = signal._to_dictionary()
    content["data"] = cubes.computed(signal.data).astype(np.float32)
    if content["data"].ndim == 1:
        along = content["axes"][0]
        content["data"], content["axes"] = (
            content["data"][None],
            [along | {"size": 1, "name": "y", "offset": 0.0}, along],
        )
    tags = [(MARK_TAG, "s", 0, mark, True)] if mark else []
    rsciio.tiff.file_writer(str(draft), content, extratags=tags)


def write_msa(signal: Any, draft: Path) -> None:
    content = signal._to_dictionary()
    content["data"], general = cubes.computed(signal.data), content["metadata"]["General"]
    general["title"] = re.sub(r"\s+", " ", general["title"]).encode("latin-1", "replace").decode("latin-1")
    # The writer takes the keywords of an .msa file that the signal came from, whose axis may be another.
    content["original_metadata"] = {}
    rsciio.msa.file_writer(str(draft), content, format="XY")


def write_csv(signal: Any, std: Any, draft: Path) -> None:
    axis, title = signal.axes_manager.signal_axes[0], signal.metadata.General.title or "value"
    described = axis.get_axis_dictionary()
    name = described["name"] if isinstance(described.get("name"), str) else "Energy"
    rows = np.atleast_2d(cubes.computed(signal.data))
    names = [title] if signal.data.ndim == 1 else [f"{title} {number}" for number in range(len(rows))]
    if std is not None:
        rows, names = (
            np.vstack([rows, cubes.computed(std.data)]),
            names + [f"{name} standard deviation" for name in names],
        )
    with open(draft, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, [f"{name} ({axis_units(described)})".removesuffix(" ()"), *names]))
        writer.writerows([f"{value:.9g}" for value in row] for row in np.vstack([axis.axis, rows]).T)


def write_ripple(signal: Any, header: Path, raw: Path) -> None:
    """The cube goes out a band at a time, where RosettaSciIO's writer would hold it whole."""
    cube, manager = sampling.cube_of(signal), signal.axes_manager
    axes = dict(
        zip(
            ("depth", "width", "height"),
            axis_dicts(manager.signal_axes) + axis_dicts(manager.navigation_axes)[::-1],
            strict=False,
        )
    )
    keys = {
        "height": 1,
        "offset": 0,
        "data-length": 4,
        "data-type": "float",
        "byte-order": "little-endian",
        "record-by": "vector",
    }
    for name, axis in axes.items():
        keys |= {name: axis["size"], f"{name}-scale": axis["scale"], f"{name}-origin": axis["offset"]}
        keys |= {
            f"{name}-{key}": axis[key]
            for key in ("units", "name")
            if isinstance(axis.get(key), str) and axis[key]
        }
    kind = signal.metadata.Signal.signal_type
    keys |= {"signal": kind.removeprefix("Partial")} if kind else {}
    lines = [f"{key}\t{re.sub(r'[^ -~¡-ÿ]|;', '?', str(value))}\n" for key, value in keys.items()]
    header.write_text("key\tvalue\n" + "".join(lines), encoding="latin-1")
    with open(raw, "wb") as file:
        for band in slices(len(cube), max(1, 8_000_000 // int(np.prod(cube.shape[1:])))):
            file.write(np.ascontiguousarray(cubes.computed(cube[band]), "<f4").data)
