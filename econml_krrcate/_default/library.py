"""The default's candidate structures for the effect, each with its evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from .._solver.basis import Expansion, landmark_basis
from .._solver.study import Study
from ..kernels import Kernel, Linear, Matern
from ..kernels._base import Sum
from ..kernels._learned import SmoothRough, Warp, Warped
from ..kernels._products import LogLinear
from .additive import find_additive
from .evidence import WorkingModel
from .learning import Learned
from .likelihood import kernel_slopes
from .search.terms import as_kernel
from .structures import Structure, add_kernels

LEARNED_WEIGHTS, SHARE = "learned weights", "share of the baseline"
_SMOOTH_RANK = 96  # a noisy effect supports no more of a smooth kernel's directions
_LEARNED_RANK = 600  # the learned kernel may be rough, and needs more
_LINEAR_RANK = 1000  # the most that any kernel gets
_CODE_LENGTH = 0.02  # codes are a whole number apart
_ADDITIVE_COLUMNS = 12  # twice as many as the additive search has pieces
_SUBSET_SIZES, _DIRECTION_COUNTS = (1, 2, 4), (1, 2)  # larger ones resemble the smooth kernel
_MATERIAL_SHARE = 0.01  # of the pilot's squared slope, for a column to enter a projection
_NEGLIGIBLE_SHARE = 1e-4  # of a mixed kernel: such a term is not worth evaluating
_SLOPE_ROWS = 300  # enough to rank the columns by their slopes
_SLOPE_RIDGE = 1e-3  # keeps the pilot's smooth copy from interpolating its rough part
# A weak direction is stretched to this power of its squared slope, so that it still counts.
_DIRECTION_POWER = 0.25
# Of the additive search's cost. The rest is for coefficients, which other factors hold too.
_ADDITIVE_SEARCH_SHARE = 0.4


def _log_choose(n: int, k: int) -> float:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _mix(kernels: list[SmoothRough], variances: np.ndarray) -> Sum:
    shares = variances / variances.sum()
    return Sum(
        [k for k, s in zip(kernels, shares, strict=True) if s > _NEGLIGIBLE_SHARE],
        shares[shares > _NEGLIGIBLE_SHARE].tolist(),
    )


def _slopes(pilot: Expansion, z: np.ndarray, warp: Warp, weights: np.ndarray) -> np.ndarray:
    """Gradients of a smooth copy of the pilot, whose own rough part has none."""
    coded, weights, values = warp.smooth(z), weights + _SLOPE_RIDGE / len(weights), pilot(z)
    matrix = np.exp(-cdist(coded * np.sqrt(weights), coded * np.sqrt(weights), "sqeuclidean"))
    coefficients = np.linalg.solve(matrix + _SLOPE_RIDGE * np.eye(len(z)), values - values.mean())
    return kernel_slopes(matrix, coded, coefficients, weights)


@dataclass(frozen=True)
class _Builder:
    """Turns kernels on X into structures.

    ``tolerance`` is the landmarks' for a kernel of unit amplitude; ``rank`` overrides it.
    ``variance`` is that of one coefficient's estimate.
    """

    study: Study
    model: WorkingModel
    variance: float
    tolerance: float
    rank: int | None

    @property
    def warp(self) -> Warp:
        return self.study.x_warp

    @property
    def width(self) -> int:
        return len(self.warp.columns)

    @property
    def pool(self) -> np.ndarray:
        return self.study.pool[:, : self.study.x_width]

    def weigh(
        self, name: str, kernel: Kernel, cap: int = _SMOOTH_RANK, amplitude: float = 1.0
    ) -> tuple[Structure, Expansion]:
        """Return the structure, and its posterior mean as a pilot."""
        tolerance = 0 if self.rank else self.tolerance / amplitude
        basis = landmark_basis(kernel, self.pool, True, self.rank or cap, tolerance)
        evidence = self.model.weigh(basis)
        return Structure(name, basis, evidence.scales, evidence.log_factors), evidence.pilot

    def column_subset(self, ranking: _Ranking, size: int) -> Structure:
        warp = self.warp.keep(ranking.place < size)
        name = f"columns {self.study.names_of(warp.columns)}"
        found, _ = self.weigh(name, self.study.smooth_kernel(warp))
        return replace(found, search=_log_choose(self.width, size))

    def projection(self, ranking: _Ranking, size: int) -> Structure:
        """Project on the leading eigenvectors of the slopes' summed outer products."""
        slopes, count = ranking.slopes[:, ranking.material], int(ranking.material.sum())
        values, vectors = np.linalg.eigh(slopes.T @ slopes)
        stretch = (values[-size:] / (values[-1] or 1)).clip(0) ** _DIRECTION_POWER
        warp = self.warp.keep(ranking.material)
        kernel = self.study.smooth_kernel(warp, vectors[:, -size:] * stretch)
        found, _ = self.weigh(f"projection on {size} direction{'s' * (size > 1)}", kernel)
        angles = size * (count - size)
        # Each angle of the directions was estimated, with about the error of one coefficient.
        spread = add_kernels([Warped(Linear(), warp)], [angles * self.variance / count])
        return replace(found, search=_log_choose(self.width, count) + angles, spread=spread)

    def additive(self, ranking: _Ranking, size: int) -> Structure:
        warp = self.warp.keep(ranking.place < size)
        kernel, spread, gain, cost = find_additive(self.model, warp, self.width)
        basis, search = landmark_basis(kernel, self.pool, True, size), _ADDITIVE_SEARCH_SHARE * cost
        log_factors = np.array([gain - (1 - _ADDITIVE_SEARCH_SHARE) * cost])
        return Structure("additive steps", basis, np.ones(1), log_factors, search, spread=spread)


@dataclass(frozen=True)
class _Ranking:
    """The pilot's ``slopes`` (rows, columns), each column's place by them, and which matter."""

    slopes: np.ndarray
    place: np.ndarray
    material: np.ndarray

    @classmethod
    def of(cls, slopes: np.ndarray) -> _Ranking:
        share = (slopes**2).sum(axis=0) + 1e-100
        share /= share.sum()
        # Rounding keeps columns that the pilot ignores from being ranked by numerical noise.
        place = np.argsort(np.argsort(-share.round(7), kind="stable"))
        return cls(slopes, place, (share > _MATERIAL_SHARE) | (place == 0))


def _broad_structures(builder: _Builder, learned: Learned) -> tuple[list[Structure], _Ranking]:
    """The structures that see every column, and the columns' ranking by the learned one."""
    study, warp = builder.study, builder.warp
    kernels = [kernel.on_first(study.x_width) for kernel in learned.kernels]
    of_effect = np.diff(learned.loadings)[:, 0] ** 2
    of_arms = (learned.loadings**2).mean(axis=1)
    jobs: list[tuple[str, Kernel, int, float]] = [
        (LEARNED_WEIGHTS, _mix(kernels, of_effect), _LEARNED_RANK, of_effect.sum()),
        ("linear", Warped(Linear(), warp), min(builder.width, _LINEAR_RANK), np.inf),
        ("smooth", study.smooth_kernel(warp), _SMOOTH_RANK, 1.0),
    ]
    (main, pilot), (linear, _), (smooth, _) = study.threads.map(
        lambda job: builder.weigh(*job), jobs
    )
    decay = np.array([kernel.column_weights(study.x_width)[warp.columns] for kernel in kernels])
    weights = of_effect @ decay / of_effect.sum()
    ranking = _Ranking.of(_slopes(pilot, builder.pool[:_SLOPE_ROWS], warp, weights))
    # A column that the baseline needs anyway was not picked for flattering the effect.
    picked = int((ranking.material & (of_arms[1] * decay[1] > of_arms[0] * decay[0])).sum())
    search = _log_choose(builder.width, picked) + picked + 1
    return [linear, smooth, replace(main, search=search, in_nuisances=True)], ranking


def same_level(column: int) -> Kernel:
    """1 if two rows have the same code, and else 0 to within rounding."""
    return Matern(0.5, _CODE_LENGTH, columns=[column])


def level_structures(study: Study, model: WorkingModel) -> list[Structure]:
    """An independent effect for each level of a coded column. Its rank suits only few rows."""
    structures, pool = [], study.sample.z[:, : study.x_width]
    for column, count in study.x_context.coded.items():
        basis = landmark_basis(same_level(column), pool, True, count)
        evidence, name = model.weigh(basis), f"levels of {study.names_of([column])}"
        structures.append(Structure(name, basis, evidence.scales, evidence.log_factors))
    return structures


def build_library(
    study: Study,
    learned: Learned,
    model: WorkingModel,
    variance: float,
    tolerance: float,
    rank: int | None,
    base: LogLinear | None,
) -> list[Structure]:
    """Weigh the broad structures, and then narrower ones on the columns that those point to."""
    builder = _Builder(study, model, variance, tolerance, rank)
    broad, ranking = _broad_structures(builder, learned)
    jobs = [(builder.additive, _ADDITIVE_COLUMNS)]
    jobs += [(builder.column_subset, size) for size in _SUBSET_SIZES if size < builder.width]
    jobs += [(builder.projection, k) for k in _DIRECTION_COUNTS if k < ranking.material.sum()]
    if base:
        broad.append(builder.weigh(SHARE, as_kernel([([None], 1.0)], base), 1)[0])
    return broad + study.threads.map(lambda job: job[0](ranking, job[1]), jobs)
