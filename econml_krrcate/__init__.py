"""Conditional average treatment effects by two-stage kernel ridge regression."""

from . import datasets, kernels, plot
from ._analysis.questions import Analysis
from ._analysis.report import Report
from ._kinds.arms.estimator import KRRCate
from ._kinds.arms.overlap import Overlap
from ._kinds.arms.paper import paper_settings
from ._kinds.dose.analysis import DoseAnalysis
from ._kinds.dose.estimator import KRRDose
from ._kinds.offer.analysis import LateAnalysis
from ._kinds.offer.estimator import KRRLate
from ._kinds.panel.estimator import KRRPanel
from ._kinds.time.estimator import KRRSurvival
from ._older import paths as _paths
from ._warnings import DataWarning, OverlapWarning

_paths.register()

__version__ = "0.4.0"
__all__ = [
    "Analysis",
    "DataWarning",
    "DoseAnalysis",
    "KRRCate",
    "KRRDose",
    "KRRLate",
    "KRRPanel",
    "KRRSurvival",
    "LateAnalysis",
    "Overlap",
    "OverlapWarning",
    "Report",
    "datasets",
    "kernels",
    "paper_settings",
    "plot",
]


for _member in map(globals().get, __all__):
    if isinstance(_member, type):
        _member.__module__ = __name__  # so that saved models name no private module
