"""What each result of a command is called: NAME_role."""

import re
from typing import Any

#: For each command, every role that an output can have. Those of `map` depend on its settings.
_FIXED = {
    "reconstruct": ("reconstructed", "fit", "std", "report"),
    "unmix": ("abundances", "endmembers", "residual", "materials"),
}
_TAKES = {"unmix": ("reconstructed", "fit"), "map": ("fit",)}  # the results that are inputs to a command
_ELEMENT_PARTS = ("", "-std", "-percent", "-percent-std", "-density", "-density-std")
_OF_MAPS = re.compile(
    r"elements|([A-Z][a-z]?(-percent|-density)?|[-+.\de]+to[-+.\de]+)(-std|-figure|-report)?"
)


def is_picture(role: str) -> bool:
    return role in ("materials", "elements") or role.endswith(("report", "-figure"))


def is_result(role: str, for_command: str) -> bool:
    """Whether one of our results may have this role, and is no input to that command."""
    known = any(role in roles for roles in _FIXED.values()) or role == "elements-report"
    return (known or bool(_OF_MAPS.fullmatch(role))) and role not in _TAKES.get(for_command, ())


def map_name(settings: dict[str, Any]) -> str:
    return "{:g}to{:g}".format(*settings["window"]) if settings["window"] else "elements"


def family(command: str, settings: dict[str, Any]) -> tuple[str, ...]:
    """The roles that a run with other settings outdates. Maps of another window stay."""
    if command != "map":
        return _FIXED[command]
    if settings["window"]:
        return tuple(map_name(settings) + part for part in ("-figure", "", "-std", "-report"))
    import exspy

    symbols = exspy.material.elements.keys()
    return ("elements", "elements-report", *(name + part for name in symbols for part in _ELEMENT_PARTS))


def expected(command: str, settings: dict[str, Any]) -> tuple[str, ...]:
    """The roles that are known before the file is read. The first is the main one."""
    if command == "map":
        return (family(command, settings)[0], *[f"{map_name(settings)}-report"] * settings["report"])
    wanted = {
        "reconstructed": not settings.get("fit"),
        "fit": settings.get("fit"),
        "std": settings.get("std"),
        "report": settings["report"],
        "materials": settings["report"],
    }
    return tuple(role for role in _FIXED[command] if wanted.get(role, True))
