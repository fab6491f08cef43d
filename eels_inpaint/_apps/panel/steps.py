"""All that the panel can do, as calls of the public API. A parameter is the panel's field of that name."""

from typing import Any

from ..._fitting.windows import window_channels
from ..._reconstruction.solvers.methods import METHODS
from ..._utils.types import Array
from .code import Code, variable
from .data_sets import DataSet
from .ledger import Lines, Step
from .source import Source
from .typed import number, typed_path

IMPORTS = "import hyperspy.api as hs\nimport numpy as np\n\nimport eels_inpaint as ei\n"
ei, hs, np, s, fit, elements, found = map(variable, ("ei", "hs", "np", "s", "fit", "elements", "found"))
region, line = variable("region"), variable("line")
Rectangle = tuple[tuple[int, int, int], ...]  # along each axis: the pixels before it, in it, and after it


def where_of(where: tuple[str, str]) -> dict[str, Any]:
    kind, text = where
    return {kind: number(text, "The share of the pixels") if kind == "ratio" else text} if text else {}


def _opened(file: str, where_given: Any, select: str, *, chosen: DataSet | None, is_full: bool) -> Lines:
    """Without a data set, the file is a fit."""
    if chosen is None:
        return {"fit": ei.load_fit(file)}
    return {"s": _loaded(file, chosen, {"ratio": 1} if is_full else where_of(where_given), chosen.is_eels)}


def _loaded(file: str, chosen: DataSet, where: dict[str, Any], as_partial: bool) -> Code:
    lazy, select = chosen.is_large or None, None if chosen.is_alone else chosen.number
    if as_partial:
        return ei.load(file, **where, lazy=lazy, select=select)
    return hs.load(file, lazy=lazy) if select is None else hs.load(file, lazy=lazy)[select]


def _given(file: str, where_given: Any, signal_state: str) -> Lines:
    if where_given[1]:
        raise ValueError("A scan path, a mask or a share goes with a file. Empty it, or pick a file.")
    return {}


def _cropped(energy_range: Any, *, energies: Array) -> Lines:
    inside = window_channels(energies, energy_range)
    ends = (inside.start or None, None if inside.stop >= len(energies) - 1 else inside.stop)
    if ends == (None, None):
        return {}
    return {"cropped": s.isig[slice(*(end and float(f"{energies[end]:.8g}") for end in ends))]}


def _fitted(
    method: str,
    method_options: dict[str, Any],
    correct: bool,
    guide_file: str,
    low_loss_file: str,
    *,
    source: Source,
    has_guide: bool,
    low_loss: tuple[str, DataSet] | None,
) -> Lines:
    signal, where = variable(source.variable), {} if source.is_partial else source.where
    options = {"method": method, **method_options, **where}
    options["guide"] = _guide(guide_file, has_guide) if METHODS[method].takes_guide else None
    options["correct"] = None if correct == METHODS[method].takes_offsets else correct
    if low_loss is None:
        return {"fit": signal.fit(**options) if source.is_partial else ei.fit(signal, **options)}
    # Otherwise it takes the pixels of the core loss.
    has_own = source.is_partial and bool(source.where) and ("ratio" not in source.where or source.is_timed)
    return {
        "low_loss": _loaded(*low_loss, source.where, has_own),
        "fit": ei.fit([signal, variable("low_loss")], **options)[0],
    }


def _guide(file: str, is_given: bool) -> Any:
    return file or (variable("guide") if is_given else None)


def _compared(guide_path: str, *, source: Source, has_guide: bool) -> Lines:
    signal = variable(source.variable)
    if not source.is_partial:
        signal = ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(signal.data), **source.where)
    return {"comparison": signal.cross_validate(guide=_guide(typed_path(guide_path), has_guide))}


def _mask(rectangle: Rectangle) -> Code:
    inside = np.ones(tuple(size for _, size, _ in rectangle), variable("bool"))
    return np.pad(inside, [(before, after) for before, _, after in rectangle])


def _region(rectangle: Rectangle) -> Lines:
    return {"region": _mask(rectangle)}


def _line(line_ends: tuple[float, ...]) -> Lines:
    if not line_ends:
        raise ValueError("Draw a line first: under Maps and spectra, choose Profile and drag on a map.")
    return {"line": hs.roi.Line2DROI(*line_ends)}


def _view(of: Code, quantity: str, windows: Any, background_windows: Any, **more: Any) -> Code:
    if quantity == "thickness":
        return of.thickness(**more)
    return getattr(of, quantity)(*windows, background=background_windows, **more)


def _map(quantity: str, windows: Any, background_windows: Any, low_loss_apart: str | None) -> Lines:
    low_loss = low_loss_apart if quantity == "thickness" else None
    view = _view(fit, quantity.replace("counts", "map"), windows, background_windows, low_loss=low_loss)
    return {"value, error": view}


def _profile(quantity: str, windows: Any, background_windows: Any) -> Lines:
    if quantity == "thickness":
        raise ValueError("The thickness has no profile.")
    return {"profile": _view(fit, quantity.replace("counts", "map"), windows, background_windows, along=line)}


def _number(quantity: str, windows: Any, background_windows: Any, is_marked: bool) -> Lines:
    view = _view(fit.region(region), quantity.replace("counts", "intensity"), windows, background_windows)
    return {"number": view} if is_marked else {}


def _elements(
    chosen_elements: list[str], microscope_given: dict[str, str], low_loss_apart: str | None
) -> Lines:
    if not chosen_elements:
        raise ValueError("Tick an element, or type its symbol.")
    given = {name: number(text, f"`{name}`") for name, text in microscope_given.items()}
    return {"elements": fit.elements(chosen_elements, **given, low_loss=low_loss_apart)}


def _composition(is_marked: bool) -> Lines:
    return {"composition": elements.composition(region) if is_marked else elements.composition()}


def _references(
    reference_sources: list[tuple[str, Any]],
    windows: Any,
    background_windows: Any,
    normalise: bool,
    low_loss_apart: str | None,
) -> Lines:
    named = {name: place if isinstance(place, str) else _mask(place) for name, place in reference_sources}
    if len(named) < max(len(reference_sources), 2):
        raise ValueError("Add two references or more, each with a name of its own.")
    options = {"background": background_windows, "low_loss": low_loss_apart, "normalise": normalise or None}
    return {"found": fit.references(named, windows[0], **options)}


def _shares(is_marked: bool) -> Lines:
    return {"shares": found.composition(region) if is_marked else found.composition()}


def _numbers(typed: dict[str, str]) -> dict[str, float]:
    if not all(text.strip() for text in typed.values()):
        raise ValueError("Give each reference its number, such as its valence, to have their average.")
    return {name: number(text, "A reference's number") for name, text in typed.items()}


def _average(reference_numbers: dict[str, str]) -> Lines:
    return {"average": found.average(_numbers(reference_numbers))}


def _average_profile(reference_numbers: dict[str, str]) -> Lines:
    return {"average_profile": found.average(_numbers(reference_numbers), along=line)}


def _phases(n_materials: int, microscope_given: dict[str, str], low_loss_apart: str | None) -> Lines:
    given = {name: number(text, f"`{name}`") for name, text in microscope_given.items()}
    count = [n_materials] if n_materials else []
    return {"phases": fit.phases(*count, **given, low_loss=low_loss_apart)}


def _unmixed(n_materials: int, normalize: bool, *, main_ones: int | None, span: Any) -> Lines:
    return {
        "unmixing": ei.unmix(fit, n_materials or main_ones, signal_range=span, normalize=normalize or None)
    }


#: The cubes are large, so these are run only when they are asked for.
CUBES = {"result": fit.signal(), "std": fit.std()}
GIVEN = Step(_given, (), "Reconstruct")
SAVED_FIT = Step(lambda: {}, ("source",), "Open")
STEPS = {
    "source": Step(_opened, (), "Open"),
    "crop": Step(_cropped, ("source",), "Reconstruct"),
    "result": Step(_fitted, ("crop",), "Reconstruct"),
    "comparison": Step(_compared, ("crop",), "Compare"),
    "region": Step(_region, ("source",)),
    "line": Step(_line, ("source",)),
    "map": Step(_map, ("result",)),
    "spectrum": Step(lambda: {"spectrum": fit.spectrum(region)}, ("result", "region")),
    "number": Step(_number, ("result", "region")),
    "profile": Step(_profile, ("result", "line")),
    "elements": Step(_elements, ("result",), "Map elements"),
    "composition": Step(_composition, ("elements", "region")),
    "profiles": Step(lambda: {"profiles": elements.profile(line)}, ("elements", "line")),
    "bonding": Step(_references, ("result",), "Fit references"),
    "shares": Step(_shares, ("bonding", "region")),
    "average": Step(_average, ("bonding",)),
    "average_profile": Step(_average_profile, ("bonding", "line")),
    "phases": Step(_phases, ("result",), "Find phases"),
    "unmixing": Step(_unmixed, ("result",), "Unmix"),
}
