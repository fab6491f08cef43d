from . import data, metrics, plotting, scans, signals, unmixing
from ._planning import DosePlan, plan_dose
from ._warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from .signals._files import load
from .signals._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum
from .signals._reconstruct import reconstruct
from .signals._saving import save
from .signals._unmix import Unmixing, unmix
from .signals._validation import CrossValidation

__version__: str

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "DosePlan",
    "LazyPartialEELSSpectrum",
    "PartialEELSSpectrum",
    "ReconstructionWarning",
    "SamplingWarning",
    "Unmixing",
    "data",
    "load",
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
