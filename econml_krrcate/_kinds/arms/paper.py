"""The settings of the paper's experiments."""

from __future__ import annotations

from typing import Any

from ..._checks import check_count
from ...kernels import RBF, Matern

_NUISANCE_PENALTY, _PENALTIES = 0.01, [2.0**j for j in range(10)]  # each times the rows


def paper_settings(n: int) -> dict[str, Any]:
    """Return the parameters with which :class:`KRRCate` runs the paper's Algorithms 1 and 2 alone.

    Stage one has a Matern 3/2 kernel. Stage two chooses among Matern 3/2, Matern 5/2 and RBF
    kernels and ten penalties, and averages the winners of three rotations. Each kernel has the
    correlation 0.5 at the median distance between rows. The columns keep their units, as in the
    paper, so put them on one scale first, or set ``standardize`` to True.

    Parameters
    ----------
    n : int
        The number of rows, which sets the penalties.

    Returns
    -------
    dict
        For ``KRRCate(**settings)``, or for DoWhy's ``init_params``.

    Examples
    --------
    >>> from econml_krrcate import KRRCate, paper_settings
    >>> KRRCate(**paper_settings(1000)).selection
    'rotate'
    """
    check_count(n, "n, the number of rows,", 1)
    return {
        "nuisance_kernel": Matern(1.5),
        "nuisance_penalty": _NUISANCE_PENALTY / n,
        "contrast_kernels": [Matern(1.5), Matern(2.5), RBF()],
        "penalties": [own / n for own in _PENALTIES],
        "selection": "rotate",
        "standardize": False,
    }
