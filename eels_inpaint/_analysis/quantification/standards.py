"""Calibration by regions of known composition. Each keeps the ratios that the earlier ones fixed."""

from typing import NamedTuple

import numpy as np

from ..._utils.types import Array

_OF_TRANSFER = 0.025  # the relative error of an element's calibration, in another compound


class Standards(NamedTuple):
    factors: Array  # (elements,) on the amounts
    groups: Array  # (elements,) a number, shared by those whose ratios are fixed
    #: By cause: what calibration has added to the relative changes of any region's amounts.
    changes: dict[str, Array]

    @classmethod
    def none(cls, count: int) -> "Standards":
        return cls(np.ones(count), np.arange(count), {})

    def overrules(self, atoms: Array) -> bool:
        """Whether the ratio of two of these elements is fixed already."""
        return len(set(self.groups[atoms > 0])) < int(np.count_nonzero(atoms))

    def including(
        self, atoms: Array, amounts: Array, covariance: Array, changes: dict[str, Array]
    ) -> "Standards":
        """`atoms` is 0 where it is not known. The rest is the region's, before any calibration."""
        known, count = np.flatnonzero(atoms), len(atoms)
        # An element whose ratio to a known one is fixed follows that one.
        leader = {group: element for element, group in zip(known, self.groups[known], strict=True)}
        follows = np.zeros((count, count))
        for element, group in enumerate(self.groups):
            if group in leader:
                follows[element, element if atoms[element] else leader[group]] = 1
        moved, there = follows.any(axis=1), self.factors * amounts * (atoms > 0)
        wanted = np.divide(atoms / atoms.sum() * there.sum(), there, np.zeros(count), where=atoms > 0)
        factors = self.factors * np.where(moved, follows @ wanted, 1)

        # What the standard has wrong too, the calibration takes out.
        taken = follows - np.outer(moved, there / there.sum())
        relative = np.divide(1, amounts, np.zeros(count), where=atoms > 0)[:, None]
        total = {cause: before - taken @ before for cause, before in self.changes.items()}
        total |= {
            cause: total.get(cause, 0) - taken @ (relative * change) for cause, change in changes.items()
        }
        sizes, directions = np.linalg.eigh(np.nan_to_num(covariance))
        by_noise = taken @ (relative * directions * np.sqrt(sizes.clip(0)))
        total["standard"] = np.hstack(
            [total.get("standard", np.empty((count, 0))), by_noise, _OF_TRANSFER * follows]
        )
        return Standards(factors, np.where(moved, self.groups[known[0]], self.groups), total)
