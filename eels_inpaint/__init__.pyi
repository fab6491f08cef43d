from . import data, metrics, plotting, scans, signals, unmixing
from ._analysis.calls import fit, reconstruct
from ._analysis.cross_validation import CrossValidation
from ._analysis.dose import DosePlan
from ._analysis.elements import ElementMaps
from ._analysis.estimate import Estimate
from ._analysis.export import save
from ._analysis.fit import Fit, load_fit
from ._analysis.instrument import Instrument
from ._analysis.materials import Unmixing, unmix
from ._gui import gui
from ._io.loading import load
from ._support.warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from .data._dose_planning import plan_dose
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
    "data",
    "fit",
    "gui",
    "load",
    "load_fit",
    "metrics",
    "plan_dose",
    "plotting",
    "reconstruct",
    "save",
    "scans",
    "signals",
    "unmix",
    "unmixing",
]
