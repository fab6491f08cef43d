"""One spectrum in the EMSA/MAS format, version 1.0."""

import datetime
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import cubes
from .text import ascii_text

_LONGEST_VALUE = 64
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SIGNAL_TYPES = {"EELS": "ELS", "PartialEELS": "ELS", "EDS_TEM": "EDS", "EDS_SEM": "EDS", "CL": "CLS"}
_SETTINGS = {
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


def write_msa(signal: Any, draft: Path) -> None:
    metadata, axis, counts = signal.metadata, signal.axes_manager.signal_axes[0], cubes.computed(signal.data)
    date = time = ""
    with suppress(TypeError, ValueError):
        day = datetime.date.fromisoformat(metadata.get_item("General.date"))
        date = f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year}"
    with suppress(TypeError, ValueError):
        time = f"{datetime.time.fromisoformat(metadata.get_item('General.time')):%H:%M}"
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
    optional = {"SIGNALTYPE": _SIGNAL_TYPES.get(metadata.Signal.signal_type), "XLABEL": axis.name}
    optional |= {key: setting(metadata, name) for key, name in _SETTINGS.items()}
    keywords = required | {key: value for key, value in optional.items() if ascii_text(value)}
    # Readers split a line at a colon and a space.
    lines = [
        f"#{key:12}: {ascii_text(value).replace(': ', ' - ')[:_LONGEST_VALUE]}"
        for key, value in (keywords | {"SPECTRUM": "Spectral Data Starts Here"}).items()
    ]
    lines += [f"{energy:.12g}, {float(count):.9g}" for energy, count in zip(axis.axis, counts, strict=True)]
    draft.write_bytes("\r\n".join([*lines, "#ENDOFDATA   : End Of Data and File", ""]).encode("ascii"))


def setting(metadata: Any, name: str) -> str:
    """A number of the microscope's, or no text."""
    for instrument in ("TEM", "SEM"):
        with suppress(TypeError, ValueError):
            return repr(float(metadata.get_item(f"Acquisition_instrument.{instrument}.{name}")))
    return ""
