"""Kernels for the nuisances and the contrast.

Kernels add and multiply, with each other, with positive numbers and with any callable ``k(A, B)``.
Every kernel takes ``columns=``, the names or positions of the original columns that it sees.

Examples
--------
>>> from econml_krrcate.kernels import Linear, Matern
>>> Matern(1.5, columns=["age"]) + 0.5 * Linear()
Matern(nu=1.5, columns=['age']) + 0.5 * Linear()
"""

from ._base import Kernel
from ._dot_product import NTK, Constant, Linear, Polynomial
from ._projected import Projected
from ._sobolev import Sobolev
from ._stationary import RBF, Matern

__all__ = [
    "NTK",
    "RBF",
    "Constant",
    "Kernel",
    "Linear",
    "Matern",
    "Polynomial",
    "Projected",
    "Sobolev",
]
