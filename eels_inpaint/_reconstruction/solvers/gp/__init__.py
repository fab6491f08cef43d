"""GP, the default method: each coefficient map is a Gaussian process. `method.py` has the whole account."""

from ..base import Method, Option, Problem, Solution


def solve(problem: Problem, *, smooth_basis: bool) -> Solution:
    """Run the default method. `smooth_basis` is not used here: it has already acted on the subspace."""
    # Importing numba takes a second, which the other methods need not pay.
    from .method import solve

    return solve(problem)


METHOD = Method(
    "GP",
    "Gaussian process, learned from the scan. The most accurate; gives error bars.",
    (Option("smooth_basis", bool, True, "Denoise the component spectra along energy."),),
    solve=solve,
    takes_guide=True,
    takes_offsets=True,
    gives_errors=True,
    map_copies=14,
)
