"""Algorithm 1 of the paper: the two-stage CATE learner."""

from __future__ import annotations

from dataclasses import dataclass

from .._solver.regressions import ArmRegressions, RowWeights
from .imputation import SwitchImputation
from .nuisances import Data, estimate_nuisances
from .oracle import Regression, regression_oracle


@dataclass(frozen=True)
class TwoStageFit:
    """One fold's nuisances, and its estimate of the effect in each configuration."""

    f_hat: ArmRegressions
    h_hat: list[Regression]


def algorithm_1(D: Data, v: RowWeights | None = None) -> list[TwoStageFit]:
    """Estimate h = f_1 - f_0. All of D's folds go through each step together, to share passes.

    ``v`` weights the rows in step 3. In the paper it is 1.
    """
    f_hat = estimate_nuisances(D)  # Step 1: nuisance estimation
    m = [SwitchImputation(f.functions) for f in f_hat]  # Step 2: pseudo-outcome generation
    h_hat = regression_oracle(D, m, v)  # Step 3: target estimation
    return [TwoStageFit(*own) for own in zip(f_hat, h_hat, strict=True)]
