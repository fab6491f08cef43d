from . import data, metrics, microscope, plotting, results, scans, signals, unmixing
from ._apps.panel import gui
from ._apps.report.report import report
from ._io.loading import load
from ._io.writers.export import save
from ._utils.warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from .microscope._acquire import acquire
from .microscope._dose_planning import plan_dose
from .results import (
    Composition,
    CrossValidation,
    Damage,
    DosePlan,
    Edge,
    Edges,
    ElementMaps,
    Estimate,
    Instrument,
    Measurement,
    Peaks,
    Percent,
    Phase,
    Phases,
    Profiles,
    ReferenceMaps,
    Region,
    Shares,
    Unmixing,
    Value,
    WhiteLines,
)
from .results._fit import Fit, load_fit
from .signals._fit import fit, reconstruct
from .signals._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum
from .unmixing._unmix import unmix

__version__: str

__all__ = [
    "Composition",
    "ConvergenceWarning",
    "CrossValidation",
    "Damage",
    "DosePlan",
    "Edge",
    "Edges",
    "ElementMaps",
    "Estimate",
    "Fit",
    "Instrument",
    "LazyPartialEELSSpectrum",
    "Measurement",
    "PartialEELSSpectrum",
    "Peaks",
    "Percent",
    "Phase",
    "Phases",
    "Profiles",
    "ReconstructionWarning",
    "ReferenceMaps",
    "Region",
    "SamplingWarning",
    "Shares",
    "Unmixing",
    "Value",
    "WhiteLines",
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
    "report",
    "results",
    "save",
    "scans",
    "signals",
    "unmix",
    "unmixing",
]
