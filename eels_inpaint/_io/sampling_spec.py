"""The user's keywords that say where a signal was measured."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

from .._utils.array_files import IMAGE_FORMATS, existing, read_array
from .._utils.types import Array
from ..scans import Scan, load_mask
from ..scans._readers import Positions, as_mask, from_array, read_positions
from ..scans._scan import require_ratio
from . import cubes


@dataclass(frozen=True)
class SamplingSpec:
    """The keywords as they were given. `PartialEELSSpectrum.from_signal` describes each."""

    mask: Any = None
    scan: Any = None
    ratio: float | None = None
    invert_mask: bool = False
    origin: int | Sequence[int] | None = None
    shape: Sequence[int] | None = None
    in_scan_order: bool | None = None
    energy_axis: int | None = None
    random_state: int | None = 0

    def read(self) -> tuple[Array | None, Positions | None]:
        """Return the mask and the positions, from their files if need be. At most one of them is given."""
        mask = self.mask
        scan = self.scan
        if mask is not None and scan is not None:
            raise ValueError("Both `mask` and `scan` were given. Give one of them.")
        if self.ratio is not None:
            require_ratio(self.ratio)
        # Where the kind of the value leaves no doubt, the wrong keyword is forgiven.
        is_picture = _is_path(scan) and existing(scan).suffix.lower() in IMAGE_FORMATS
        if isinstance(mask, Scan) or is_picture:
            mask, scan = scan, mask

        if scan is None:
            for name in ("origin", "shape", "in_scan_order"):
                value = getattr(self, name)
                if value is not None and value is not False:
                    raise ValueError(f"`{name}` describes a `scan`, and none was given.")
        if mask is None and self.invert_mask:
            raise ValueError("`invert_mask` describes a `mask`, and none was given.")
        return self._read_mask(mask), self._read_scan(scan)

    def _read_mask(self, mask: Any) -> Array | None:
        if mask is None:
            return None
        if _is_path(mask):
            return load_mask(mask, invert=self.invert_mask)
        return as_mask(_unwrap_signal(mask), invert=self.invert_mask)

    def _read_scan(self, scan: Any) -> Positions | None:
        if scan is None:
            return None
        if _is_path(scan):
            return read_positions(existing(scan), self.origin)
        if isinstance(scan, Scan):
            values = scan.path if scan.coordinates.dtype.kind == "i" else scan.coordinates
            return Positions(values, scan.shape, "The scan").shifted(self.origin)
        return from_array(_unwrap_signal(scan)).shifted(self.origin)

    def for_passes(self, signal: Any) -> "Passes | None":
        """Return where each pass was measured, if the signal is a stack of passes over one field.

        It is one if it has three navigation axes, or if each of its frames was given a mask or a scan.
        """
        data = signal.data
        if data.ndim not in (3, 4) or self.energy_axis is not None:
            return None
        keyword = "scan" if self.mask is None else "mask"
        per_pass = _split_into_passes(getattr(self, keyword), keyword)
        if per_pass is None and (data.ndim, signal.axes_manager.signal_dimension) != (4, 1):
            return None
        if per_pass is not None and len(per_pass) != len(data):
            raise ValueError(
                f"The stack has {len(data)} passes, but `{keyword}` has {len(per_pass)}. Give one for each."
            )
        # With a seed for each pass, `ratio` draws other pixels in each.
        seeds = np.random.SeedSequence(self.random_state).generate_state(len(data)).tolist()
        each = [replace(self, random_state=seed) for seed in seeds]
        if per_pass is None:
            return Passes(each, declared=False)
        each = [replace(spec, **{keyword: given}) for spec, given in zip(each, per_pass, strict=True)]
        return Passes(each, declared=True)


class Passes(NamedTuple):
    each: list[SamplingSpec]
    declared: bool  # whether the user gave each pass a mask or a scan of its own


def _split_into_passes(given: Any, keyword: str) -> list[Any] | None:
    """Return the masks or scans of a list or a stack of them, and None if just one was given."""
    if keyword == "mask" and _is_path(given) and existing(given).suffix.lower() in (".npy", ".hspy"):
        given = read_array(existing(given))
    given = _unwrap_signal(given)
    if isinstance(given, list | tuple):
        is_several = bool(given) and all(_is_whole_pass(item, keyword) for item in given)
    else:
        is_several = keyword == "mask" and np.ndim(given) == 3
    return list(given) if is_several else None


def _is_whole_pass(item: Any, keyword: str) -> bool:
    """Whether an item of a list is a whole mask or path, and not a row of a mask or one (x, y)."""
    if isinstance(item, Scan) or _is_path(item) or np.ndim(_unwrap_signal(item)) == 2:
        return True
    return keyword == "scan" and isinstance(item, np.ndarray) and item.size > 2


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _unwrap_signal(given: Any) -> Any:
    return cubes.computed(given.data) if isinstance(given, hs.signals.BaseSignal) else given
