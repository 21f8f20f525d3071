"""Conditional average treatment effects by two-stage kernel ridge regression."""

from . import _moved, datasets, kernels, plot
from ._dose.analysis import DoseAnalysis
from ._dose.estimator import KRRDose
from ._instrument.analysis import LateAnalysis
from ._instrument.estimator import KRRLate
from ._interface.analysis import Analysis
from ._interface.estimator import KRRCate
from ._interface.reports import Overlap
from ._warnings import DataWarning, OverlapWarning

_moved.register()

__version__ = "0.3.0"
__all__ = [
    "Analysis",
    "DataWarning",
    "DoseAnalysis",
    "KRRCate",
    "KRRDose",
    "KRRLate",
    "LateAnalysis",
    "Overlap",
    "OverlapWarning",
    "datasets",
    "kernels",
    "plot",
]
