from . import data, metrics, microscope, plotting, scans, signals, unmixing
from ._fit.calls import fit, reconstruct
from ._fit.fit import Fit, load_fit
from ._gui import gui
from ._reading.loading import load
from ._studies.cross_validation import CrossValidation
from ._studies.dose import DosePlan
from ._studies.materials import Unmixing, unmix
from ._support.estimate import Estimate
from ._support.warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from ._writing.export import save
from .data._dose_planning import plan_dose
from .microscope._acquire import acquire
from .results._element_maps import ElementMaps
from .results._instrument import Instrument
from .signals._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum

__version__: str

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "DosePlan",
    "ElementMaps",
    "Estimate",
    "Fit",
    "Instrument",
    "LazyPartialEELSSpectrum",
    "PartialEELSSpectrum",
    "ReconstructionWarning",
    "SamplingWarning",
    "Unmixing",
    "acquire",
    "data",
    "fit",
    "gui",
    "load",
    "load_fit",
    "metrics",
    "microscope",
    "plan_dose",
    "plotting",
    "reconstruct",
    "save",
    "scans",
    "signals",
    "unmix",
    "unmixing",
]
