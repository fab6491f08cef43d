from . import data, metrics, microscope, plotting, results, scans, signals, unmixing
from ._fit.calls import fit, reconstruct
from ._fit.fit import Fit, load_fit
from ._gui import gui
from ._reading.loading import load
from ._reports.report import report
from ._studies.materials import unmix
from ._support.warnings import ConvergenceWarning, ReconstructionWarning, SamplingWarning
from ._writing.export import save
from .data._dose_planning import plan_dose
from .microscope._acquire import acquire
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
    Percent,
    Phase,
    Phases,
    Profiles,
    ReferenceMaps,
    Region,
    Shares,
    Unmixing,
    Value,
)
from .signals._partial import LazyPartialEELSSpectrum, PartialEELSSpectrum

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
