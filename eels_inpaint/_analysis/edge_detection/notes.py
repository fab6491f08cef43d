"""What an identification leaves in doubt, in words."""

from collections.abc import Collection

from ..cross_sections.shells import Shell, shells_of
from .naming import Identification, NamedEdge

_FAR_OFF, _FAR_OFF_SHARE = 10.0, 0.02  # eV, and of the energy


def _shifts(identification: Identification) -> list[tuple[float, float]]:
    """At the first and the last edge: the tabulated onset, and how far the axis is off there."""
    onsets = sorted(edge.shell.onset for edge in identification.edges if edge.shell)
    return [
        (onset, identification.offset + (identification.scale - 1) * onset)
        for onset in sorted({*onsets[:1], *onsets[-1:]})
    ]


def axis_note(identification: Identification) -> str:
    if not _shifts(identification):
        return "taken as it is, since no edge was named"
    if not any(round(shift) for _, shift in _shifts(identification)):
        return "right to within 1 eV"
    return f"off by {_shifts_in_words(identification)}, which is allowed for"


def _shifts_in_words(identification: Identification) -> str:
    return " and ".join(f"{round(shift):+d} eV at {onset:g} eV" for onset, shift in _shifts(identification))


def doubts(
    identification: Identification, unlisted: Identification, listed: Collection[str] = ()
) -> list[str]:
    """Why an element may be wrong, or lacking. `unlisted` is how the edges are named without the list."""
    texts, certain = [], {edge.shell.element for edge in identification.edges if edge.shell and edge.certain}
    for edge in identification.edges:
        if edge.shell is None or not edge.shell.major:
            continue
        name = f"{edge.shell.element} {edge.shell.name}"
        if not listed and edge.shell.element not in certain:
            texts.append(_in_doubt(edge, edge.shell, identification.has_zero_loss))
        for other in unlisted.edges if edge.shell.element in listed else ():
            if (
                other.place == edge.place
                and other.shell
                and other.certain
                and other.shell.element not in listed
            ):
                texts.append(
                    f"The edge at {edge.onset:.0f} eV was taken for {name}, which you listed, but it "
                    f"looks like {other.shell.element} {other.shell.name}. If both are there, list both."
                )
    if any(abs(shift) > _FAR_OFF + _FAR_OFF_SHARE * onset for onset, shift in _shifts(identification)):
        texts.append(
            "The edges match these elements only if the energy axis is off by "
            f"{_shifts_in_words(identification)}. Check its calibration, and the names."
        )
    return texts


def _in_doubt(edge: NamedEdge, shell: Shell, has_zero_loss: bool) -> str:
    rivals = " or ".join(f"{rival.element} {rival.name}" for rival in edge.rivals)
    further = [each for each in shells_of(shell.element) if each.major and each.is_atomic and each != shell]
    ways = ["record the zero-loss peak with it" if rivals and not has_zero_loss else "record more counts"]
    ways += [f"look for its {each.name} edge at {each.onset:g} eV" for each in further[:1]]
    return (
        f"{shell.element} is in doubt: the edge at {edge.onset:.0f} eV may be its {shell.name}, or "
        f"{rivals or 'a flaw of the detector or the fine structure of another edge'}. To settle it, list the "
        f"elements, or {', or '.join(ways)}."
    )


def unnamed(identification: Identification) -> list[str]:
    unknown: list[NamedEdge] = [edge for edge in identification.edges if edge.shell is None]
    return [f"An edge at {edge.onset:.0f} eV matches no element." for edge in unknown] + [
        f"The small step at {onset:.0f} eV looks like one in the detector's gain."
        for onset in identification.gain_steps
    ]
