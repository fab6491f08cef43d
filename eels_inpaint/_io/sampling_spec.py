"""The keywords that say where a signal was measured."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

from .._utils.array_files import IMAGE_FORMATS, existing, read_array
from .._utils.types import Array
from ..scans import Scan, load_mask
from ..scans._masks import as_mask
from ..scans._readers import Positions, from_array, read_positions
from ..scans._scan import pixel_count
from . import cubes


@dataclass(frozen=True)
class SamplingSpec:
    """`PartialEELSSpectrum.from_signal` describes them."""

    mask: Any = None
    scan: Any = None
    ratio: float | None = None
    invert_mask: bool = False
    origin: int | Sequence[int] | None = None
    shape: Sequence[int] | None = None
    in_scan_order: bool | None = None
    energy_axis: int | None = None
    random_state: int | None = 0

    def for_passes(self, signal: Any) -> "Passes | None":
        """Where each pass was measured, if the signal is a stack of passes over one field."""
        data, manager = signal.data, signal.axes_manager
        if data.ndim not in (3, 4) or self.energy_axis is not None:
            return None
        name, given = ("scan", self.scan) if self.mask is None else ("mask", self.mask)
        if (
            name == "mask"
            and isinstance(given, str | os.PathLike)
            and existing(given).suffix.lower() in (".npy", ".hspy")
        ):
            stored = read_array(existing(given))
            given = stored if stored.ndim == 3 else given
        given = _values(given)
        if isinstance(given, list | tuple):
            several = bool(given) and all(_is_a_pass(item, name) for item in given)
        else:
            several = name == "mask" and np.ndim(given) == 3
        if not several and (data.ndim, manager.signal_dimension) != (4, 1):
            return None
        if several and len(given) != len(data):
            raise ValueError(
                f"The stack has {len(data)} passes, but `{name}` has {len(given)}. Give one for each."
            )
        seeds = np.random.SeedSequence(self.random_state).generate_state(len(data)).tolist()
        each = [
            replace(self, random_state=seed, **{name: given[number] if several else given})
            for number, seed in enumerate(seeds)
        ]
        return Passes(each, declared=several)

    def read(self) -> tuple[Array | None, Positions | None]:
        """The mask or the positions, from their files if need be."""
        mask, scan = self.mask, self.scan
        if mask is not None and scan is not None:
            raise ValueError("Both `mask` and `scan` were given. Give one of them.")
        if self.ratio is not None:
            pixel_count((1,), self.ratio)
        if isinstance(mask, Scan):
            mask, scan = None, mask
        if isinstance(scan, str | os.PathLike) and existing(scan).suffix.lower() in IMAGE_FORMATS:
            mask, scan = scan, None
        for name, owner, given in (
            ("origin", "scan", scan),
            ("shape", "scan", scan),
            ("in_scan_order", "scan", scan),
            ("invert_mask", "mask", mask),
        ):
            if given is None and getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"`{name}` describes a `{owner}`, and none was given.")
        if isinstance(mask, str | os.PathLike):
            return load_mask(mask, invert=self.invert_mask), None
        if mask is not None:
            return as_mask(_values(mask), invert=self.invert_mask), None
        if isinstance(scan, str | os.PathLike):
            return None, read_positions(existing(scan), self.origin)
        if isinstance(scan, Scan):
            return None, Positions(
                scan.path if scan.coordinates.dtype.kind == "i" else scan.coordinates, scan.shape, "The scan"
            ).shifted(self.origin)
        return None, None if scan is None else from_array(_values(scan)).shifted(self.origin)


class Passes(NamedTuple):
    each: list[SamplingSpec]
    declared: bool  # whether the user gave each pass a mask or a scan of its own


def _is_a_pass(item: Any, name: str) -> bool:
    """Whether an item of a list is a whole mask or path, and not one of its rows."""
    if isinstance(item, Scan | str | os.PathLike):
        return True
    return np.ndim(_values(item)) == 2 or (
        name == "scan" and np.size(item) > 2 and isinstance(item, np.ndarray)
    )


def _values(given: Any) -> Any:
    return cubes.computed(given.data) if isinstance(given, hs.signals.BaseSignal) else given
