"""VCA and SISAL in the form that HyperSpy's `decomposition` takes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.unmixing.extract import check_count, find_abundances, find_endmembers
from .._reconstruction.solvers.base import Option
from .._reconstruction.subspace.spectra import ArraySpectra
from .._utils.types import Array

OPTIONS = (
    Option("positive", bool, True, "Keep abundances at 0 or above."),
    Option("sum_to_one", bool, True, "Make each pixel's abundances sum to one."),
    Option("sparsity", float, 0.0, "The weight that favours few materials a pixel.", positive=False),
    Option("normalize", bool, False, "Let the thickness vary: find endmembers by shape alone."),
    Option("tau", float, None, "SISAL's penalty on spectra outside the simplex."),
)


def check_settings(**given: Any) -> dict[str, Any]:
    """With `normalize` the abundances carry the thickness, so by default they do not sum to one."""
    settings = {option.name: option.check(given.get(option.name)) for option in OPTIONS}
    if given.get("sum_to_one") is None:
        settings["sum_to_one"] = not settings["normalize"]
    if settings["sparsity"] and settings["positive"] and settings["sum_to_one"]:
        raise ValueError(
            "`sparsity` has no effect on positive abundances that sum to one. Pass `sum_to_one=False` too."
        )
    return settings


class _Estimator(dict[str, Any]):
    """HyperSpy keeps the estimator in `learning_results`, and can save it only if it is a dict.

    It must have no `mean_`, which HyperSpy would add to the user's data.
    """

    components_: Array

    def __init__(self, n_components: int, random_state: int | None, **settings: Any) -> None:
        self._parameters = {"n_components": n_components, "random_state": random_state, **settings}
        self.set_params()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's parameters, as scikit-learn's estimators do.

        Parameters
        ----------
        deep : bool, default True
            It is ignored, and is there because scikit-learn passes it.

        Returns
        -------
        dict
            The value of each parameter, by its name.
        """
        return dict(self._parameters)

    def set_params(self, **parameters: Any) -> Self:
        """Change some of the estimator's parameters.

        Parameters
        ----------
        **parameters
            The new values, by the names that the constructor takes.

        Returns
        -------
        self
            The same estimator.
        """
        if "normalise" in parameters:
            parameters["normalize"] = parameters.pop("normalise")
        if unknown := set(parameters) - set(self._parameters):
            raise ValueError(
                f"Unknown parameter {min(unknown)!r}. The parameters are {', '.join(self._parameters)}."
            )
        given = self._parameters | parameters
        checked = check_settings(**given) | {
            "algorithm": type(self).__name__,
            "n_components": check_count(given["n_components"]),
            "random_state": given["random_state"],
        }
        self._parameters = given
        self.clear()
        self.update({key: value for key, value in checked.items() if value is not None})
        return self

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the endmembers of some spectra, and keep them as ``components_``.

        Parameters
        ----------
        X : array of shape (spectra, channels)
            One spectrum in each row. The array is not changed.
        y : None
            It is ignored, and is there because scikit-learn passes it.

        Returns
        -------
        self
            The same estimator.
        """
        spectra = _rows(X)
        self.components_ = find_endmembers(
            spectra,
            np.arange(spectra.shape[0])[:, None],
            self["n_components"],
            algorithm=self["algorithm"],
            tau=self.get("tau"),
            normalize=self["normalize"],
            random_state=self.get("random_state"),
        )
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Find the abundances of the endmembers in some spectra, by SUNSAL. Call ``fit`` first.

        Parameters
        ----------
        X : array of shape (spectra, channels)
            One spectrum in each row. The array is not changed.

        Returns
        -------
        array of shape (spectra, n_components)
            The abundances.
        """
        if not hasattr(self, "components_"):
            raise ValueError("There are no endmembers yet. Call `fit` first.")
        constraints = {name: self[name] for name in ("positive", "sum_to_one", "sparsity")}
        return find_abundances(_rows(X), self.components_, **constraints)[0]

    def fit_transform(self, X: ArrayLike, y: None = None) -> Array:
        """Find the endmembers of some spectra, and return their abundances in the same spectra.

        Parameters
        ----------
        X : array of shape (spectra, channels)
            One spectrum in each row. The array is not changed.
        y : None
            It is ignored, and is there because scikit-learn passes it.

        Returns
        -------
        array of shape (spectra, n_components)
            The abundances.
        """
        return self.fit(X).transform(X)

    def __repr__(self) -> str:
        return f"{self['algorithm']}({self['n_components']})"


class SISAL(_Estimator):
    """Unmixing by SISAL, which finds the smallest simplex that encloses the spectra.

    The corners of the simplex are the endmembers, so no pixel needs to be pure. The abundances are found by
    SUNSAL. Pass the estimator as ``algorithm`` to HyperSpy's ``decomposition``, or use it as you would one of
    scikit-learn's.

    Parameters
    ----------
    n_components : int
        The number of endmembers, from 2 to 20.
    tau : float, optional
        SISAL's penalty on spectra that lie outside the simplex. By default it is chosen so that as many
        spectra lie outside as noise would put there.
    positive : bool, default True
        Whether the abundances must be zero or more.
    sum_to_one : bool, optional
        Whether each pixel's abundances must sum to one. By default they must, unless ``normalize`` is True.
    sparsity : float, default 0
        The weight of an ℓ1 penalty on the abundances, which favours few materials in each pixel. It is
        relative to the mean squared norm of the endmembers. Try 1e-3, with ``sum_to_one=False``.
    normalize : bool, default False
        Use this for a sample of varying thickness. The endmembers are then found from the shapes of the
        spectra alone, and the sum of a pixel's abundances follows its thickness.
    normalise : bool, default False
        Another spelling of ``normalize``.
    random_state : int, default 0
        The seed of every random choice.

    Attributes
    ----------
    components_ : array of shape (n_components, channels)
        The endmembers, with the most abundant first. They exist once ``fit`` has been called.
    """

    def __init__(
        self,
        n_components: int,
        *,
        tau: float | None = None,
        positive: bool = True,
        sum_to_one: bool | None = None,
        sparsity: float = 0.0,
        normalize: bool = False,
        normalise: bool = False,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            n_components,
            random_state,
            tau=tau,
            positive=positive,
            sum_to_one=sum_to_one,
            sparsity=sparsity,
            normalize=normalize or normalise,
        )


class VCA(_Estimator):
    """Unmixing by vertex component analysis, which takes the most extreme spectra as the endmembers.

    It needs a pure pixel of each material. The abundances are found by SUNSAL. Pass the estimator as
    ``algorithm`` to HyperSpy's ``decomposition``, or use it as you would one of scikit-learn's.

    Parameters
    ----------
    n_components : int
        The number of endmembers, from 2 to 20.
    positive : bool, default True
        Whether the abundances must be zero or more.
    sum_to_one : bool, optional
        Whether each pixel's abundances must sum to one. By default they must, unless ``normalize`` is True.
    sparsity : float, default 0
        The weight of an ℓ1 penalty on the abundances, which favours few materials in each pixel. It is
        relative to the mean squared norm of the endmembers. Try 1e-3, with ``sum_to_one=False``.
    normalize : bool, default False
        Use this for a sample of varying thickness. The endmembers are then found from the shapes of the
        spectra alone, and the sum of a pixel's abundances follows its thickness.
    normalise : bool, default False
        Another spelling of ``normalize``.
    random_state : int, default 0
        The seed of every random choice.

    Attributes
    ----------
    components_ : array of shape (n_components, channels)
        The endmembers, with the most abundant first. They exist once ``fit`` has been called.
    """

    def __init__(
        self,
        n_components: int,
        *,
        positive: bool = True,
        sum_to_one: bool | None = None,
        sparsity: float = 0.0,
        normalize: bool = False,
        normalise: bool = False,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            n_components,
            random_state,
            positive=positive,
            sum_to_one=sum_to_one,
            sparsity=sparsity,
            normalize=normalize or normalise,
        )


def _rows(values: ArrayLike) -> ArraySpectra:
    matrix = np.asarray(values)
    if matrix.ndim != 2:
        raise ValueError(f"The spectra must have shape (pixels, channels), not {matrix.shape}.")
    return ArraySpectra(matrix, np.ones(len(matrix), bool))
