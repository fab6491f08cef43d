"""What each result of a command is called: NAME_role."""

import re
from typing import Any

from ..._analysis.fine_structure.references import MOST_REFERENCES
from ..._analysis.phases.search import MOST_PHASES

#: For each command, every role that an output can have. Those of `map` depend on its settings.
_FIXED = {
    "reconstruct": ("reconstructed", "fit", "std", "report"),
    "unmix": ("abundances", "endmembers", "residual", "materials"),
}
_TAKES = {"unmix": ("reconstructed", "fit"), "map": ("fit",)}  # the results that are inputs to a command
_ELEMENT_PARTS = ("", "-std", "-percent", "-percent-std", "-density", "-density-std")
_EXTRAS = ("-report", "-profile", "-profile-figure", "-overlay-figure")
_OF_REFERENCES = ("-average", *(f"-share{number}" for number in range(1, MOST_REFERENCES + 1)))
_PHASE_TABLES = ("phases-table", "phases-spectra")
_OF_MAPS = re.compile(r"(elements|phases|thickness|[A-Z][a-z]?|[-+.\de]+to[-+.\de]+)(-[-+.\da-z]+)?")


def is_picture(role: str) -> bool:
    return role in ("materials", "elements") or role.endswith(("report", "-figure"))


def is_result(role: str, for_command: str) -> bool:
    """Whether one of our results may have this role, and is no input to that command."""
    known = any(role in roles for roles in _FIXED.values())
    return (known or bool(_OF_MAPS.fullmatch(role))) and role not in _TAKES.get(for_command, ())


def map_name(settings: dict[str, Any]) -> str:
    if settings["phases"]:
        return "phases"
    if not settings["window"]:
        return "thickness" if settings["thickness"] else "elements"
    kind = "-over-{:g}to{:g}".format(*settings["over"]) if settings["over"] else ""
    kind += "-peak" * settings["peak"] + "-references" * bool(settings["reference"])
    return "{:g}to{:g}".format(*settings["window"]) + kind


def suffix_of(role: str, usual: str) -> str:
    if is_picture(role):
        return "png"
    return "csv" if role.endswith("-profile") or role in _PHASE_TABLES else usual


def family(command: str, settings: dict[str, Any]) -> tuple[str, ...]:
    """The roles that a run with other settings outdates. Maps of another window stay."""
    if command != "map":
        return _FIXED[command]
    if settings["phases"]:
        numbered = (f"phases-{number}{error}" for number in range(MOST_PHASES) for error in ("", "-std"))
        return ("phases-figure", "phases-report", "phases-labels", *_PHASE_TABLES, *numbered)
    if settings["window"] or settings["thickness"]:
        maps = [
            own + error
            for own in (_OF_REFERENCES if settings["reference"] else [""])
            for error in ("", "-std")
        ]
        return tuple(map_name(settings) + part for part in ("-figure", *maps, *_EXTRAS))
    import exspy

    symbols = exspy.material.elements.keys()
    return (
        *("elements" + part for part in ("", *_EXTRAS)),
        *(name + part for name in symbols for part in _ELEMENT_PARTS),
    )


def expected(command: str, settings: dict[str, Any]) -> tuple[str, ...]:
    """The roles that are known before the file is read. The first is the main one."""
    if command == "map":
        asked = [settings[name] for name in ("report", "along", "along", "overlay")]
        extras = (map_name(settings) + part for part, own in zip(_EXTRAS, asked, strict=True) if own)
        tables = _PHASE_TABLES if settings["phases"] else ()
        return (family(command, settings)[0], *extras, *tables)
    wanted = {
        "reconstructed": not settings.get("fit"),
        "fit": settings.get("fit"),
        "std": settings.get("std"),
        "report": settings["report"],
        "materials": settings["report"],
    }
    return tuple(role for role in _FIXED[command] if wanted.get(role, True))
