"""The classes that calls return. They are all in `eels_inpaint` itself too."""

from .._utils.estimate import Estimate, Measurement, Percent, Value
from ._composition import Composition
from ._cross_validation import CrossValidation
from ._damage import Damage
from ._dose_plan import DosePlan
from ._edges import Edge, Edges
from ._element_maps import ElementMaps
from ._instrument import Instrument
from ._peaks import Peaks
from ._phases import Phase, Phases
from ._profiles import Profiles
from ._reference_maps import ReferenceMaps, Shares
from ._region import Region
from ._unmixing import Unmixing
from ._white_lines import WhiteLines

__all__ = [
    "Composition",
    "CrossValidation",
    "Damage",
    "DosePlan",
    "Edge",
    "Edges",
    "ElementMaps",
    "Estimate",
    "Instrument",
    "Measurement",
    "Peaks",
    "Percent",
    "Phase",
    "Phases",
    "Profiles",
    "ReferenceMaps",
    "Region",
    "Shares",
    "Unmixing",
    "Value",
    "WhiteLines",
]
