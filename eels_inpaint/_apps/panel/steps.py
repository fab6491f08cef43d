"""All that the panel can compute, written as calls of the public API.

Each function returns lines of `Code`. Its positional parameters are the panel's attributes of those names, as
`ledger.Step` explains.
"""

from typing import Any

from ..._fitting.windows import window_channels
from ..._io.readers.files import DataSet
from ..._reconstruction.solvers.methods import METHODS
from ..._utils.types import Array
from ..quantities import MICROSCOPE, QUANTITIES
from .ledger import Code, Lines, Step, variable
from .marks import Rectangle
from .source import Source
from .windows import Span
from .words import parse_input, parse_number, parse_path

IMPORTS = "import hyperspy.api as hs\nimport numpy as np\n\nimport eels_inpaint as ei\n"

# The variables of the Python that is shown.
ei = variable("ei")
hs = variable("hs")
np = variable("np")
fit = variable("fit")
elements = variable("elements")
found = variable("found")
region = variable("region")
line = variable("line")


def sampling_keywords(where_given: tuple[str, str]) -> dict[str, Any]:
    """Turn the field that says which pixels were measured into `scan=`, `mask=` or `ratio=`."""
    keyword, text = where_given
    if not text:
        return {}
    return {keyword: parse_number(text, "The share of the pixels") if keyword == "ratio" else text}


def _open_file(
    file: str, where_given: tuple[str, str], select: str, *, data_set: DataSet | None, is_full: bool = False
) -> Lines:
    """Load the chosen data set. Without one, the file is a saved fit."""
    if data_set is None:
        return {"fit": ei.load_fit(file)}
    sampling = {"ratio": 1} if is_full else sampling_keywords(where_given)
    return {"s": _load(file, data_set, sampling, as_partial=data_set.is_eels)}


def _load(file: str, data_set: DataSet, sampling: dict[str, Any], as_partial: bool) -> Code:
    lazy = True if data_set.is_large else None
    select = None if data_set.is_alone else data_set.number
    if as_partial:
        return ei.load(file, **sampling, lazy=lazy, select=select)
    loaded = hs.load(file, lazy=lazy)
    return loaded if select is None else loaded[select]


def _take_given(file: str, where_given: tuple[str, str], signal_state: str) -> Lines:
    """A signal from the notebook needs no line. The parameters make it out of date when it changes."""
    if where_given[1]:
        raise ValueError("A scan path, a mask or a share goes with a file. Empty it, or pick a file.")
    return {}


def _crop(energy_range: Span, *, energies: Array) -> Lines:
    channels = window_channels(energies, energy_range)
    start = None if channels.start == 0 else float(f"{energies[channels.start]:.8g}")
    # A window leaves out the channel at its end, but a slider at its end means all channels.
    stop = None if channels.stop >= len(energies) - 1 else float(f"{energies[channels.stop]:.8g}")
    if start is None and stop is None:
        return {}
    return {"cropped": variable("s").isig[start:stop]}


def _reconstruct(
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
    """Fit the spectra, together with `low_loss` if that names a file and its data set."""
    signal = variable(source.variable)
    options = {"method": method, **method_options}
    if not source.is_partial:
        options |= source.sampling
    if METHODS[method].takes_guide:
        options["guide"] = _guide(guide_file, has_guide)
    if correct != METHODS[method].takes_offsets:
        options["correct"] = correct
    if low_loss is None:
        return {"fit": signal.fit(**options) if source.is_partial else ei.fit(signal, **options)}

    # The low loss is read with the same scan path or mask. A plain signal takes the core loss's pixels.
    is_sampled_alike = bool(source.sampling) and ("ratio" not in source.sampling or source.is_timed)
    as_partial = source.is_one_spectrum or (source.is_partial and is_sampled_alike)
    return {
        "low_loss": _load(*low_loss, source.sampling, as_partial),
        "fit": ei.fit([signal, variable("low_loss")], **options)[0],
    }


def _guide(file: str, is_given: bool) -> str | Code | None:
    """Choose the guide's file, or else the one that was handed to the panel."""
    return file or (variable("guide") if is_given else None)


def _compare(guide_path: str, *, source: Source, has_guide: bool) -> Lines:
    signal = variable(source.variable)
    if not source.is_partial:
        signal = ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(signal.data), **source.sampling)
    return {"comparison": signal.cross_validate(guide=_guide(parse_path(guide_path), has_guide))}


def _describe_instrument(has_damage: bool) -> Lines:
    return {"instrument": fit.instrument} | ({"damage": fit.damage} if has_damage else {})


def _mask_of(rectangle: Rectangle) -> Code:
    inside = np.ones(tuple(side.size for side in rectangle), variable("bool"))
    return np.pad(inside, [(side.before, side.after) for side in rectangle])


def _mark_region(rectangle: Rectangle) -> Lines:
    return {"region": _mask_of(rectangle)}


def _mark_line(line_ends: tuple[float, ...]) -> Lines:
    if not line_ends:
        raise ValueError("Draw a line first: under Maps and spectra, choose Profile and drag on a map.")
    return {"line": hs.roi.Line2DROI(*line_ends)}


def quantity_values(quantity: str, quantity_fields: dict[str, Any]) -> dict[str, Any]:
    """Parse the fields of an entry of the table of quantities, and require those that it needs."""
    entry = QUANTITIES[quantity]
    values = {each.name: parse_input(each, quantity_fields[each.name]) for each in entry.inputs}
    for each in entry.needs:
        if values[each.name] is None:
            raise ValueError(f"Fill in “{each.label}”. {each.help}".strip())
    return values


def _map_quantity(quantity: str, quantity_fields: dict[str, Any]) -> Lines:
    return {"mapped": QUANTITIES[quantity].call(fit, quantity_values(quantity, quantity_fields))}


def _profile_quantity(quantity: str, quantity_fields: dict[str, Any]) -> Lines:
    entry = QUANTITIES[quantity]
    if not entry.has_profile:
        raise ValueError(f"“{entry.label}” has no profile.")
    return {"profile": entry.call(fit, quantity_values(quantity, quantity_fields), along=line)}


def _measure_quantity(quantity: str, quantity_fields: dict[str, Any], has_numbers: bool) -> Lines:
    if not has_numbers:
        return {}
    values = quantity_values(quantity, quantity_fields)
    return {"number": QUANTITIES[quantity].call_on_region(fit.region(region), values)}


def _microscope_values(typed: dict[str, str]) -> dict[str, Any]:
    return {each.name: parse_input(each, typed.get(each.name)) for each in MICROSCOPE}


def _map_elements(
    chosen_elements: list[str], microscope_given: dict[str, str], low_loss_apart: str | None
) -> Lines:
    if not chosen_elements:
        raise ValueError("Tick an element, or type its symbol.")
    values = {"elements": chosen_elements, "low_loss": low_loss_apart} | _microscope_values(microscope_given)
    return {"elements": QUANTITIES["elements"].call(fit, values)}


def _measure_composition(is_marked: bool) -> Lines:
    return {"composition": elements.composition(region) if is_marked else elements.composition()}


def _fit_references(
    reference_sources: list[tuple[str, str | Rectangle]],
    exact_window: Span,
    background_windows: Any,
    normalise: bool,
    low_loss_apart: str | None,
) -> Lines:
    named = {name: place if isinstance(place, str) else _mask_of(place) for name, place in reference_sources}
    if len(named) < max(len(reference_sources), 2):
        raise ValueError("Add two references or more, each with a name of its own.")
    values = {
        "reference": named,
        "window": exact_window,
        "background": background_windows,
        "low_loss": low_loss_apart,
        "normalise": normalise or None,
    }
    return {"found": QUANTITIES["references"].call(fit, values)}


def _measure_shares(is_marked: bool) -> Lines:
    return {"shares": found.composition(region) if is_marked else found.composition()}


def _parse_reference_numbers(typed: dict[str, str]) -> dict[str, float]:
    if not all(text.strip() for text in typed.values()):
        raise ValueError("Give each reference its number, such as its valence, to have their average.")
    return {name: parse_number(text, "A reference's number") for name, text in typed.items()}


def _map_average(reference_numbers: dict[str, str]) -> Lines:
    return {"average": found.average(_parse_reference_numbers(reference_numbers))}


def _profile_average(reference_numbers: dict[str, str]) -> Lines:
    return {"average_profile": found.average(_parse_reference_numbers(reference_numbers), along=line)}


def _measure_average(reference_numbers: dict[str, str]) -> Lines:
    return {"average_number": variable("shares").average(_parse_reference_numbers(reference_numbers))}


def _find_phases(n_materials: int, microscope_given: dict[str, str], low_loss_apart: str | None) -> Lines:
    values = {"n_phases": n_materials or None, "low_loss": low_loss_apart}
    return {"phases": QUANTITIES["phases"].call(fit, values | _microscope_values(microscope_given))}


def _unmix(n_materials: int, normalize: bool, *, n_main: int | None, span: Span | None) -> Lines:
    return {"unmixing": ei.unmix(fit, n_materials or n_main, signal_range=span, normalize=normalize or None)}


#: The cubes are large, so these lines are run only when a cube is asked for.
CUBES = {"result": fit.signal(), "std": fit.std()}
#: Stands in for the step "source" when the panel was handed a signal or a fit.
GIVEN = Step(_take_given, (), "Reconstruct")
#: Stands in for the step "result" when the source is itself a fit.
SAVED_FIT = Step(lambda: {}, ("source",), "Open")
STEPS = {
    "source": Step(_open_file, (), "Open"),
    "crop": Step(_crop, ("source",), "Reconstruct"),
    "result": Step(_reconstruct, ("crop",), "Reconstruct"),
    "comparison": Step(_compare, ("crop",), "Compare"),
    "instrument": Step(_describe_instrument, ("result",)),
    "region": Step(_mark_region, ("source",)),
    "line": Step(_mark_line, ("source",)),
    "map": Step(_map_quantity, ("result",)),
    "spectrum": Step(lambda: {"spectrum": fit.spectrum(region)}, ("result", "region")),
    "number": Step(_measure_quantity, ("result", "region")),
    "profile": Step(_profile_quantity, ("result", "line")),
    "elements": Step(_map_elements, ("result",), "Map elements"),
    "composition": Step(_measure_composition, ("elements", "region")),
    "profiles": Step(lambda: {"profiles": elements.profile(line)}, ("elements", "line")),
    "bonding": Step(_fit_references, ("result",), "Fit references"),
    "shares": Step(_measure_shares, ("bonding", "region")),
    "average": Step(_map_average, ("bonding",)),
    "average_number": Step(_measure_average, ("shares",)),
    "average_profile": Step(_profile_average, ("bonding", "line")),
    "phases": Step(_find_phases, ("result",), "Find phases"),
    "unmixing": Step(_unmix, ("result",), "Unmix"),
}
