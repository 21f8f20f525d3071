"""Private modules that released pickles name, and that have since moved."""

import sys

from ._interface import econml_private, reports


def register() -> None:
    """Pickle imports the package first, and then finds these among the loaded modules."""
    sys.modules["econml_krrcate._econml"] = econml_private  # est.dowhy, and bootstrap results
    sys.modules["econml_krrcate._reports"] = reports  # Overlap
