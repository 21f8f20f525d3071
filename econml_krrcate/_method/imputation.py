"""Step 2 of Algorithm 1: each row's effect, imputed from the arm that it was not in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block
from .._solver.regressions import ArmFunctions


@dataclass(frozen=True)
class SwitchImputation:
    """m = y - f_0(x) if a = 1, and f_1(x) - y if a = 0. Rows of further arms get f_1(x) - f_0(x).

    Call it on a block for m, of shape (rows,).
    """

    f: ArmFunctions

    def __call__(self, block: Block) -> np.ndarray:
        y_0, y_1 = (block.rows.y if a == block.a else self.f.at(block, a) for a in (0, 1))
        return y_1 - y_0
