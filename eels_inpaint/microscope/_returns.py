"""Check what a user's `measure` returned."""

from typing import Any

import hyperspy.api as hs
import numpy as np

from .._reading import cubes, sampling
from .._reading.template import Template, axis_dicts, index_axis
from .._support.limits import require_channels
from .._support.types import Array

_MOST_SIGNALS = 9


def parts_of(returned: Any, count: int) -> list[Any]:
    """One for each signal. A list of `count` spectra is one."""
    if isinstance(returned, list) and len(returned) == count:
        if all(
            isinstance(own, hs.signals.BaseSignal) and own.data.ndim == 1 and own.data.size != count
            for own in returned
        ):
            return [hs.stack(returned, show_progressbar=False, stack_metadata=False)]
        if all(
            not isinstance(own, hs.signals.BaseSignal) and np.ndim(own) <= 1 and np.size(own) != count
            for own in returned
        ):
            return [returned]
    return list(returned) if isinstance(returned, tuple | list) else [returned]


def values_of(part: Any) -> Array:
    """A copy, since a camera may fill its buffer again."""
    if isinstance(part, hs.signals.BaseSignal):
        return np.array(
            cubes.computed(sampling.cube_of(part) if part.axes_manager.signal_dimension == 1 else part.data)
        )
    try:
        return np.array(part)
    except ValueError:  # spectra of several lengths
        return np.concatenate([np.ravel(own) for own in part])[None, None]


def checked(
    parts: list[Any], count: int, examples: list[Any], energy: tuple[float, float] | None
) -> tuple[list[Array], list[Any]]:
    """Each signal's (count, channels), and one spectrum of each. `examples` are of earlier batches."""
    if not 0 < len(parts) <= _MOST_SIGNALS or len(examples) not in (0, len(parts)):
        raise ValueError(
            f"`measure` returned {len(parts)} signals, but must return "
            f"{len(examples) or f'1 to {_MOST_SIGNALS}'}."
        )
    values, new = [], []
    for number, part in enumerate(parts):
        own, name = values_of(part), "`measure` returned" + f", as signal {number + 1}," * (len(parts) > 1)
        if own.dtype.kind not in "biuf" or own.ndim not in (1, 2) or len(own) != count:
            raise ValueError(
                f"{name} {own.dtype} of shape {own.shape} for {count} positions. It must return numbers of "
                f"shape ({count}, channels), or ({count},) for an image."
            )
        require_channels((own := own.reshape(count, -1)).shape[1])
        values.append(own)
        new.append(_example(part, own[0], energy if not number else None))
        before, now = (signal.axes_manager[-1].axis for signal in ((examples or new)[number], new[number]))
        if len(before) != len(now) or np.abs(before - now).max() > 1e-3 * np.ptp(before) / len(before):
            raise ValueError(
                f"{name} another energy axis: {len(now)} channels from {now[0]:g} to {now[-1]:g}, after "
                f"{len(before)} from {before[0]:g} to {before[-1]:g}. Set the spectrometer back, and resume "
                "the run."
            )
    return values, examples or new


def _example(part: Any, first: Array, energy: tuple[float, float] | None) -> Any:
    axis = index_axis("Energy loss", len(first))
    if not isinstance(part, hs.signals.BaseSignal):
        part = hs.signals.Signal1D(first)
        axis |= {} if energy is None else {"offset": energy[0], "scale": energy[1], "units": "eV"}
    elif len(first) > 1:
        axis = axis_dicts(part.axes_manager.signal_axes)[-1]
    template = Template(part, [], axis)
    return template.signal(first, [], [axis], template.full_type * (len(first) > 1))
