"""What an identification leaves in doubt, in words."""

from collections.abc import Collection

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


def doubts(identification: Identification, given: Collection[str] = ()) -> list[str]:
    """Why an element may have the wrong name. Once elements are `given`, only they matter."""
    texts = [
        f"The edge at {onset:.0f} eV was taken for {shell.element} {shell.name}, but may be {rival.element} "
        f"{rival.name}. List the elements to settle it."
        for shell, onset, _, rival in identification.edges
        if shell
        and rival
        and shell.major
        and shell.element not in given
        and (not given or rival.element in given)
    ]
    if any(abs(shift) > _FAR_OFF + _FAR_OFF_SHARE * onset for onset, shift in _shifts(identification)):
        texts.append(
            "The edges match these elements only if the energy axis is off by "
            f"{_shifts_in_words(identification)}. Check its calibration, and the names."
        )
    return texts


def unnamed(identification: Identification) -> list[str]:
    unknown: list[NamedEdge] = [edge for edge in identification.edges if edge.shell is None]
    return [f"An edge at {edge.onset:.0f} eV matches no element." for edge in unknown] + [
        f"The small step at {onset:.0f} eV looks like one in the detector's gain."
        for onset in identification.gain_steps
    ]
