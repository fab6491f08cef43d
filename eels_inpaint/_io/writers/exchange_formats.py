"""The field's two exchange formats: EMSA/MAS (.msa) for one spectrum, and Ripple (.rpl) for a cube.

Both have a header of plain text in a small character set, so users' titles and units are respelled for them.
"""

import datetime
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.units import ELECTRONVOLTS
from .. import cubes, sampling
from ..signal_calibration import axis_dicts, axis_units

_SPELLED_OUT = str.maketrans({"μ": "u", "λ": "lambda", "−": "-", "×": "x", "°": "deg", "Å": "Angstrom"})

_MSA_LONGEST_VALUE = 64  # characters, by version 1.0 of the standard
_MSA_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MSA_SIGNAL_TYPES = {"EELS": "ELS", "PartialEELS": "ELS", "EDS_TEM": "EDS", "EDS_SEM": "EDS", "CL": "CLS"}

# Each format's keywords for the microscope's settings, with their places in HyperSpy's metadata.
_MSA_SETTINGS = {
    "BEAMKV   -kV": "beam_energy",
    "PROBECUR -nA": "beam_current",
    "CONVANGLE-mR": "convergence_angle",
    "COLLANGLE-mR": "Detector.EELS.collection_angle",
    "XTILTSTGE-dg": "Stage.tilt_alpha",
    "ELEVANGLE-dg": "Detector.EDS.elevation_angle",
    "AZIMANGLE-dg": "Detector.EDS.azimuth_angle",
    "LIVETIME  -s": "Detector.EDS.live_time",
    "REALTIME  -s": "Detector.EDS.real_time",
}
_RIPPLE_SETTINGS = {
    "beam-energy": "beam_energy",
    "convergence-angle": "convergence_angle",
    "collection-angle": "Detector.EELS.collection_angle",
    "tilt-stage": "Stage.tilt_alpha",
    "elevation-angle": "Detector.EDS.elevation_angle",
    "azimuth-angle": "Detector.EDS.azimuth_angle",
    "live-time": "Detector.EDS.live_time",
    "detector-peak-width-ev": "Detector.EDS.energy_resolution_MnKa",
}
_RIPPLE_BAND_VALUES = 8_000_000  # that are in memory at once: 32 MB


def write_msa(signal: Any, draft: Path) -> None:
    """Write one spectrum as pairs of energy and count, in version 1.0 of the EMSA/MAS format."""
    metadata = signal.metadata
    axis = signal.axes_manager.signal_axes[0]
    counts = cubes.computed(signal.data)
    date, time = _format_date_and_time(metadata)
    required = {
        "FORMAT": "EMSA/MAS Spectral Data File",
        "VERSION": "1.0",
        "TITLE": metadata.General.title,
        "DATE": date,
        "TIME": time,
        "OWNER": metadata.get_item("General.authors"),
        "NPOINTS": str(len(counts)),
        "NCOLUMNS": "1",
        "XUNITS": axis.units,
        "YUNITS": metadata.get_item("Signal.quantity"),
        "DATATYPE": "XY",
        "XPERCHAN": repr(float(axis.scale)),
        "OFFSET": repr(float(axis.offset)),
    }
    optional = {"SIGNALTYPE": _MSA_SIGNAL_TYPES.get(metadata.Signal.signal_type), "XLABEL": axis.name}
    optional |= {key: _format_setting(metadata, name) for key, name in _MSA_SETTINGS.items()}
    keywords = required | {key: value for key, value in optional.items() if ascii_text(value)}
    keywords["SPECTRUM"] = "Spectral Data Starts Here"

    lines = []
    for key, value in keywords.items():
        text = ascii_text(value).replace(": ", " - ")  # readers split a line at a colon and a space
        lines.append(f"#{key:12}: {text[:_MSA_LONGEST_VALUE]}")
    lines += [f"{energy:.12g}, {float(count):.9g}" for energy, count in zip(axis.axis, counts, strict=True)]
    lines.append("#ENDOFDATA   : End Of Data and File")
    draft.write_bytes("".join(f"{line}\r\n" for line in lines).encode("ascii"))


def _format_date_and_time(metadata: Any) -> tuple[str, str]:
    """Return them as 01-JAN-2020 and 13:45, in any locale. Each is empty if it is unknown."""
    date = time = ""
    with suppress(TypeError, ValueError):
        day = datetime.date.fromisoformat(metadata.get_item("General.date"))
        date = f"{day.day:02}-{_MSA_MONTHS[day.month - 1]}-{day.year}"
    with suppress(TypeError, ValueError):
        time = f"{datetime.time.fromisoformat(metadata.get_item('General.time')):%H:%M}"
    return date, time


def write_ripple(signal: Any, header: Path, raw: Path) -> None:
    """Write a cube as float32, a band of rows at a time. RosettaSciIO's writer would hold it whole."""
    lines = ["key\tvalue\n"]
    for key, value in _describe_for_ripple(signal).items():
        text = latin_text(value).replace(";", ",")  # a semicolon starts a comment
        if text:
            lines.append(f"{key}\t{text}\n")
    header.write_bytes("".join(lines).encode("latin-1"))
    cube = sampling.cube_of(signal)
    with open(raw, "wb") as file:
        for band in cubes.row_bands(cube.shape, _RIPPLE_BAND_VALUES):
            file.write(np.ascontiguousarray(cubes.computed(cube[band]), "<f4").data)


def _describe_for_ripple(signal: Any) -> dict[str, object]:
    metadata = signal.metadata
    (energy,) = axis_dicts(signal.axes_manager.signal_axes)
    x_and_y = axis_dicts(signal.axes_manager.navigation_axes)[::-1]
    keys: dict[str, object] = {
        "height": "1",  # for a line scan
        "offset": "0",
        "data-length": "4",
        "data-type": "float",
        "byte-order": "little-endian",
        "record-by": "vector",
        "signal": metadata.Signal.signal_type.removeprefix("Partial"),
    }
    for name, axis in zip(("depth", "width", "height"), (energy, *x_and_y), strict=False):
        keys[name] = str(axis["size"])
        keys[f"{name}-units"] = axis_units(axis)
        keys[f"{name}-name"] = axis["name"]
        keys[f"{name}-scale"] = repr(float(axis["scale"]))
        keys[f"{name}-origin"] = repr(float(axis["offset"]))
    # Lispix's own key is a whole number. Readers that know `depth-scale` prefer that.
    keys["ev-per-chan"] = str(round(energy["scale"] * ELECTRONVOLTS.get(axis_units(energy), 1)))
    keys |= {name: metadata.get_item(f"General.{name}") for name in ("title", "date", "time")}
    return keys | {key: _format_setting(metadata, name) for key, name in _RIPPLE_SETTINGS.items()}


def _format_setting(metadata: Any, name: str) -> str:
    """Return one of the microscope's numbers as text, which is empty if it is unknown."""
    for instrument in ("TEM", "SEM"):
        with suppress(TypeError, ValueError):
            return repr(float(metadata.get_item(f"Acquisition_instrument.{instrument}.{name}")))
    return ""


def one_line(text: object) -> str:
    """Return text without line breaks or control characters. What is no text, as an unset unit, is empty."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text).strip() if isinstance(text, str) else ""


def ascii_text(text: object) -> str:
    """Respell text in ASCII: symbols are written out, accents are dropped, and other letters become '?'."""
    spelled_out = unicodedata.normalize("NFKC", one_line(text)).translate(_SPELLED_OUT)
    letters_and_accents = unicodedata.normalize("NFKD", spelled_out)
    letters = "".join(letter for letter in letters_and_accents if not unicodedata.combining(letter))
    return letters.encode("ascii", "replace").decode()


def latin_text(text: object) -> str:
    """Respell text in Latin-1, which has Å, and a micro sign in place of the Greek mu."""
    letters = unicodedata.normalize("NFC", one_line(text)).replace("μ", "µ")
    return "".join(letter if ord(letter) < 256 else ascii_text(letter) for letter in letters)
