"""exspy's table of onsets, as shells."""

from functools import cache
from typing import Any

import exspy

from .shells import LEAST_ONSET, Shell

_HEAVIEST = 92  # the table goes further, but our atom is not relativistic


@cache
def _table() -> dict[str, tuple[Shell, ...]]:
    table = {}
    for element in exspy.material.elements.keys():  # noqa: SIM118, as it is no dictionary
        entry = exspy.material.elements[element].as_dictionary()
        number, listed = (
            entry["General_properties"]["Z"],
            entry["Atomic_properties"].get("Binding_energies", {}),
        )
        parts: dict[tuple[int, int], list[tuple[float, str, bool]]] = {}
        for name, edge in listed.items():
            if not name.endswith("a") and number <= _HEAVIEST:
                subshell = ("KLMNOP".index(name[0]) + 1, int(name[1:2] or 1) // 2)
                parts.setdefault(subshell, []).append(
                    (edge["onset_energy (eV)"], name, edge["relevance"] == "Major")
                )
        shells = []
        for subshell, listed_parts in parts.items():
            onsets, names, major = zip(
                *sorted(listed_parts, key=lambda part: part[1], reverse=True), strict=True
            )
            shells.append(Shell(element, number, subshell, names, tuple(map(float, onsets)), any(major)))
        table[element] = tuple(sorted(shells, key=lambda shell: shell.onset))
    return table


def all_shells() -> list[Shell]:
    """Those that may be found unasked: up to bismuth, with thorium and uranium."""
    shells = (shell for of_element in _table().values() for shell in of_element if shell.onset >= LEAST_ONSET)
    return [shell for shell in shells if shell.number <= 83 or shell.element in ("Th", "U")]


def shells_of(element: Any) -> tuple[Shell, ...]:
    """In rising energy."""
    if not isinstance(element, str) or element not in _table():
        meant = str(element).strip().title()
        hint = f" Did you mean {meant!r}?" * (meant in _table())
        raise ValueError(f"Unknown element {element!r}. Give symbols, such as ['C', 'N', 'O'].{hint}")
    return _table()[element]
