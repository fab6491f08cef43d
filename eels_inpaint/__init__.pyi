from . import data, metrics, plotting, scans, signals, unmixing
from ._analysis.cross_validation import CrossValidation
from ._analysis.dose import DosePlan, plan_dose
from ._analysis.fitting import reconstruct
from ._analysis.materials import Unmixing, unmix
from ._io.files import load
from ._io.saving import save
from ._support.warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from .signals._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum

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
