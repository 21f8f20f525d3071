"""The default's candidate structures for the effect, each with its evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from .._solver.basis import Basis, Expansion, landmark_basis
from .._solver.study import Study
from ..kernels import Kernel, Linear, Matern
from ..kernels._base import Sum
from ..kernels._learned import SmoothRough, Warp, Warped
from .additive import find_additive
from .evidence import WorkingModel
from .learning import Learned
from .likelihood import kernel_slopes

_SMOOTH_RANK = 96
_LEARNED_RANK = 600
_ADDITIVE_COLUMNS = 12
_MATERIAL_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Structure:
    """A kernel at each of several ``scales``, with its log Bayes factor against a constant.

    A structure that was read off the outcomes flatters itself on those same outcomes. ``search``
    is the log of the number of choices that it had, to be charged against it.
    """

    name: str
    basis: Basis
    scales: np.ndarray
    log_factors: np.ndarray
    search: float = 0.0
    in_nuisances: bool = False

    def log_odds(self, share: float = 1.0) -> np.ndarray:
        """Posterior odds against a constant effect, counting only a share of the evidence."""
        return share * self.log_factors - self.search - np.log(len(self.scales))


def x_warp(warp: Warp, study: Study) -> Warp:
    return warp.keep(warp.columns < study.x_width)


def smooth_kernel(warp: Warp, study: Study, matrix: np.ndarray | None = None) -> Kernel:
    return Warped(Matern(2.5), warp, matrix)._settle(study.context)


def _log_choose(n: int, k: int) -> float:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _mix(kernels: list[SmoothRough], variances: np.ndarray) -> Sum:
    shares = variances / variances.sum()
    return Sum(
        [k for k, s in zip(kernels, shares, strict=True) if s > 1e-4],
        shares[shares > 1e-4].tolist(),
    )


def _slopes(pilot: Expansion, z: np.ndarray, warp: Warp, weights: np.ndarray) -> np.ndarray:
    """Gradients of a smooth copy of the pilot, whose own rough part has none."""
    coded, weights, values = warp.smooth(z), weights + 1e-3 / len(weights), pilot(z)
    matrix = np.exp(-cdist(coded * np.sqrt(weights), coded * np.sqrt(weights), "sqeuclidean"))
    coefficients = np.linalg.solve(matrix + 1e-3 * np.eye(len(z)), values - values.mean())
    return kernel_slopes(matrix, coded, coefficients, weights)


def build_library(
    study: Study,
    learned: Learned,
    model: WorkingModel,
    warp: Warp,
    tolerance: float,
    rank: int | None,
) -> list[Structure]:
    """``tolerance`` is the landmarks' for a kernel of unit amplitude; ``rank`` overrides it."""
    warp = x_warp(warp, study)
    width, pool = len(warp.columns), study.pool[:, : study.x_width]

    def weigh(
        name: str, kernel: Kernel, cap: int, amplitude: float = 1.0
    ) -> tuple[Structure, Expansion]:
        basis = landmark_basis(
            kernel, pool, True, rank or cap, 0 if rank else tolerance / amplitude
        )
        evidence = model.weigh(basis)
        return Structure(name, basis, evidence.scales, evidence.log_factors), evidence.pilot

    def named(mask: np.ndarray) -> str:
        spans = zip(study.x_context.names, study.x_context.spans, strict=True)
        return ", ".join(
            str(name) for name, span in spans if np.isin(span, warp.columns[mask]).any()
        )

    kernels = [kernel.on_first(study.x_width) for kernel in learned.kernels]
    of_effect = np.diff(learned.loadings)[:, 0] ** 2
    of_arms = (learned.loadings**2).mean(axis=1)
    first: list[tuple[str, Kernel, int, float]] = [
        ("learned weights", _mix(kernels, of_effect), _LEARNED_RANK, of_effect.sum()),
        ("nuisance kernel", _mix(kernels, of_arms), _SMOOTH_RANK, of_arms.sum()),
        ("linear", Warped(Linear(), warp), min(width, 1000), np.inf),
        ("smooth", smooth_kernel(warp, study), _SMOOTH_RANK, 1.0),
    ]
    (main, pilot), (nuisance, _), (linear, _), (smooth, _) = study.threads.map(
        lambda job: weigh(*job), first
    )
    decay = np.array([kernel.column_weights(study.x_width)[warp.columns] for kernel in kernels])
    slopes = _slopes(pilot, pool[:300], warp, of_effect @ decay / of_effect.sum())
    share = (slopes**2).sum(axis=0) + 1e-100
    share /= share.sum()
    # Rounding keeps columns that the pilot ignores from being ranked by numerical noise.
    place = np.argsort(np.argsort(-share.round(7), kind="stable"))
    material = (share > _MATERIAL_SHARE) | (place == 0)
    count = int(material.sum())

    def column_subset(size: int) -> Structure:
        mask = place < size
        found, _ = weigh(
            f"columns {named(mask)}", smooth_kernel(warp.keep(mask), study), _SMOOTH_RANK
        )
        return replace(found, search=_log_choose(width, size))

    def projection(size: int) -> Structure:
        values, vectors = np.linalg.eigh(slopes[:, material].T @ slopes[:, material])
        matrix = vectors[:, -size:] * (values[-size:] / (values[-1] or 1)).clip(0) ** 0.25
        kernel = smooth_kernel(warp.keep(material), study, matrix)
        found, _ = weigh(f"projection on {size} direction{'s' * (size > 1)}", kernel, _SMOOTH_RANK)
        return replace(found, search=_log_choose(width, count) + size * (count - size))

    def additive(size: int) -> Structure:
        kernel, gain, cost = find_additive(model, warp.keep(place < size), width)
        basis = landmark_basis(kernel, pool, True, size)
        # Part of the cost is for the coefficients, which the other structures' factors hold too.
        return Structure(
            "additive steps", basis, np.ones(1), np.array([gain - 0.6 * cost]), 0.4 * cost
        )

    # A column that the baseline needs anyway was not picked for flattering the effect.
    picked = int((material & (of_arms[1] * decay[1] > of_arms[0] * decay[0])).sum())
    search = _log_choose(width, picked) + picked + 1
    searches = [(additive, _ADDITIVE_COLUMNS)]
    searches += [(column_subset, size) for size in (1, 2, 4) if size < width]
    searches += [(projection, size) for size in (1, 2) if size < count]
    return [
        linear,
        smooth,
        replace(nuisance, search=search, in_nuisances=True),
        replace(main, search=search, in_nuisances=True),
        *study.threads.map(lambda job: job[0](job[1]), searches),
    ]
