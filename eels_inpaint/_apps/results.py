"""The one protocol by which the command, the panel and the report read a result.

A result is a `Fit`, or whatever one of its methods returns. Beside its public calls (``plot``, and for some
``plot_model`` and ``warnings``), it may have these methods. They are private only so that users do not see
them, and no other module of `_apps` calls them.

``_summary()``
    Its heading, and rows of a label and a text. Every result has it, since it is how results print.
``_parts()``
    Its maps by a short name that can stand in a file's name, each an `Estimate`. The result of a `Region`
    has numbers in their place. A result that is itself one map or one number needs no such method.
``_tables()``
    Anything else to save beside the maps, by name. Each can be written as CSV.
``_fitted``
    The state of the fit that it was made from.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .._io.signal_calibration import SignalCalibration
    from .._reconstruction.factors import Factors
    from ..results._fit import Fit

Rows = list[tuple[str, str]]


def heading_of(result: Any) -> str:
    """The first line of a result's printout."""
    return result._summary()[0]


def rows_of(result: Any) -> Rows:
    """The labelled lines of a result's printout, without its warnings."""
    return [(label, text) for label, text in result._summary()[1] if label not in ("warning", "warnings")]


def warnings_of(result: Any) -> tuple[str, ...]:
    """The warnings that were given when a result was made. `messages.Wording` words them for a front end."""
    return tuple(getattr(result, "warnings", ()))


def parts_of(result: Any) -> dict[str, Any]:
    """A result's maps, or a region's numbers, by name. A single map or number has the empty name."""
    return result._parts() if hasattr(result, "_parts") else {"": result}


def tables_of(result: Any) -> dict[str, Any]:
    """The tables that are saved beside a result's maps, by name."""
    return result._tables() if hasattr(result, "_tables") else {}


def record_of(result: Any) -> dict[str, Any]:
    """How a result was made: the ``metadata.Map`` of its first map."""
    first_map = next(iter(parts_of(result).values()))
    return first_map.value.metadata.Map.as_dictionary()


def fit_of(result: Any) -> "Fit":
    """The fit that a result of several maps was made from."""
    from ..results._fit import Fit

    return result if isinstance(result, Fit) else Fit(result._fitted)


def calibration_of(fit: "Fit") -> "SignalCalibration":
    """A fit's axes, with the metadata of the signal that was fitted."""
    return fit._template


def factors_of(fit: "Fit") -> "Factors | None":
    """A fit's maps and spectra, of which the first spectrum is the mean. None for an interpolation."""
    return fit._factors


def source_name_of(fit: "Fit") -> str:
    """The name of the file that was fitted, or else its title, which is often the same for a whole day."""
    from .._io.readers.files import source_file

    source = fit._template.source
    return Path(source_file(source)).name or str(source.metadata.General.title)


def as_saved_signal(fit: "Fit") -> Any:
    """The signal that `Fit.save` writes, for a front end that saves it together with other files."""
    return fit._as_file()
