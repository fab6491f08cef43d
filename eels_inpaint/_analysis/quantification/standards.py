"""Calibration by standards of known composition, which is the k-factor method.

A standard has n_k atoms of element k, and gives the amount s_k. Every amount a_k is then multiplied by

    f_k ∝ n_k / s_k,     scaled so that the standard's total amount stays as it was.

To first order, the relative error of f_k a_k is δa_k / a_k − δs_k / s_k, apart from a part that is common to
all the standard's elements. So an error that sample and standard share cancels, as that of a cross-section
does, and the standard's other errors are added.

A further standard keeps the ratios that the earlier ones have fixed.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.types import Array

# The relative error of a factor in another compound, whose bonding differs. It is assumed, and not measured.
_TRANSFER_ERROR = 0.025


class Standards(NamedTuple):
    """The calibration of some elements' amounts."""

    factors: Array  # (elements,) the f_k
    groups: Array  # (elements,) a number, which those share whose ratios are fixed
    #: By cause, (elements, changes): the relative changes of the factors, as in `systematic.py`.
    changes: dict[str, Array]

    @classmethod
    def none(cls, n_elements: int) -> "Standards":
        return cls(np.ones(n_elements), np.arange(n_elements), {})

    def fixes_a_ratio_of(self, atoms: Array) -> bool:
        """Whether two of the elements with positive `atoms` are in one group already."""
        groups = self.groups[atoms > 0]
        return len(set(groups)) < len(groups)

    def including(
        self, atoms: Array, amounts: Array, covariance: Array, shared_changes: dict[str, Array]
    ) -> "Standards":
        """Add a standard. `atoms` (elements,) is its formula, with 0 where that is not known.

        The other arguments describe its `amounts` before any calibration. `covariance` has the errors that
        are its own, and `shared_changes` those that the sample has too, column for column.
        """
        n_elements = len(atoms)
        is_known = atoms > 0
        follows = self._followers(is_known)
        is_moved = follows.any(axis=1)

        measured = np.where(is_known, self.factors * amounts, 0)
        true = atoms / atoms.sum() * measured.sum()
        corrections = np.divide(true, measured, np.zeros(n_elements), where=is_known)
        factors = self.factors * np.where(is_moved, follows @ corrections, 1)

        # Relative changes δ of the standard's calibrated amounts change ln f by −response @ δ.
        response = follows - np.outer(is_moved, measured / measured.sum())
        to_relative = np.divide(1, amounts, np.zeros(n_elements), where=is_known)[:, None]
        changes = {cause: earlier - response @ earlier for cause, earlier in self.changes.items()}
        for cause, change in shared_changes.items():
            changes[cause] = changes.get(cause, 0) - response @ (to_relative * change)

        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        unshared = response @ (to_relative * directions * np.sqrt(variances.clip(0)))
        of_earlier_standards = changes.get("standard", np.empty((n_elements, 0)))
        changes["standard"] = np.hstack([of_earlier_standards, unshared, _TRANSFER_ERROR * follows])
        groups = np.where(is_moved, self.groups[is_known][0], self.groups)
        return Standards(factors, groups, changes)

    def _followers(self, is_known: Array) -> Array:
        """(elements, elements) with a 1 where the row's element takes the correction of the column's.

        A known element takes its own. One whose ratio to a known element is fixed takes that element's.
        """
        leaders = {self.groups[element]: element for element in np.flatnonzero(is_known)}
        follows = np.zeros((len(is_known), len(is_known)))
        for element, group in enumerate(self.groups):
            if is_known[element]:
                follows[element, element] = 1
            elif group in leaders:
                follows[element, leaders[group]] = 1
        return follows
