"""Private modules that released pickles name, and that have since moved."""

import sys
from importlib import import_module

_MOVED = {
    "_econml": "_estimator.econml_private",  # est.dowhy, and bootstrap results
    "_interface.econml_private": "_estimator.econml_private",
    "_interface.display": "_estimator.display",  # the results of effect_inference
    "_reports": "_kinds.arms.overlap",
    "_interface.reports": "_kinds.arms.overlap",
    "_instrument.ratio": "_inference.ratio",  # in an estimate of DoWhy's
}


def register() -> None:
    """Pickle imports the package first, and then finds these among the loaded modules."""
    for old, new in _MOVED.items():
        sys.modules[f"econml_krrcate.{old}"] = import_module(f"econml_krrcate.{new}")
