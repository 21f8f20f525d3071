"""What every kernel shares, and the ways to combine kernels."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_positive, require
from ._compiled.terms import Columns, Fused, KernelFunction, Plain, Term

# Codings of one set of rows, which the terms of a sum share.
Memo = dict[Hashable, Any]


def once(memo: Memo, key: Hashable, compute: Callable[[], Any]) -> Any:
    if key not in memo:
        memo[key] = compute()
    return memo[key]


@dataclass(frozen=True)
class Context:
    """The training data, as far as a kernel needs them to settle its columns and scales.

    ``names[j]`` is an original column, and ``spans[j]`` the encoded columns made from it.
    ``idle`` are encoded columns that standardizing has set to zero. ``coded`` maps each encoded
    column that holds a level's position to its number of levels. Such values are labels, with -1
    for a level not seen in training, and their ``low`` equals their ``high``.
    ``ranks`` hold ordered categories' ranks, which only the learned kernels see.
    """

    sample: np.ndarray
    weight: np.ndarray
    low: np.ndarray
    high: np.ndarray
    names: Sequence[Hashable]
    spans: Sequence[Sequence[int]]
    idle: frozenset[int] = frozenset()
    coded: Mapping[int, int] = field(default_factory=dict)
    ranks: frozenset[int] = frozenset()

    @classmethod
    def of_array(cls, sample: np.ndarray, weight: np.ndarray) -> Context:
        positions = range(sample.shape[1])
        spans = [[j] for j in positions]
        return cls(sample, weight, sample.min(axis=0), sample.max(axis=0), positions, spans)

    def resolve(self, columns: Sequence[Hashable] | None, keep_idle: bool) -> list[int]:
        spans = self.spans if columns is None else [self.spans[self._find(c)] for c in columns]
        encoded = dict.fromkeys(j for span in spans for j in span if j not in self.ranks)
        return [j for j in encoded if keep_idle or j not in self.idle]

    def _find(self, column: Hashable) -> int:
        if column in self.names:
            return self.names.index(column)
        if isinstance(column, Integral) and -len(self.names) <= int(column) < len(self.names):
            return int(column)
        raise ValueError(
            f"A kernel's columns= names {column!r}, but it can see only {list(self.names)}. "
            "Contrast kernels see X, and the nuisance kernel sees X and then W."
        )


@dataclass(frozen=True, repr=False)
class Kernel:
    """Base of all kernels. Call one on two arrays of rows to get their kernel matrix.

    Parameters
    ----------
    columns : list of names or positions, optional
        The original columns that the kernel sees. An integer that is a column's name counts as
        that name. A text column brings all its indicators. By default, all columns.
    """

    columns: Sequence[Hashable] | None = field(default=None, kw_only=True)
    _keeps_idle_columns = False
    __array_ufunc__ = None  # makes a NumPy scalar times a kernel reach __rmul__

    def __post_init__(self) -> None:
        if self.columns is not None:
            several = isinstance(self.columns, Iterable) and not isinstance(self.columns, str)
            columns = list(self.columns) if several else [self.columns]
            if any(isinstance(column, bool | np.bool_) for column in columns):
                raise ValueError("columns= takes names or positions, not a mask of booleans.")
            object.__setattr__(self, "columns", columns)
        self._check()

    def _check(self) -> None:
        """Refuse a wrong value of a subclass's field."""

    def __call__(self, A: ArrayLike, B: ArrayLike | None = None) -> np.ndarray:
        """Return k(A, B). Default scales come from these rows, and ranges are [0, 1]."""
        names = list(getattr(A, "columns", []))
        if names and hasattr(B, "columns"):
            B = B[names]  # type: ignore[index]
        left = np.asarray(A, dtype=float).reshape(np.shape(A)[0], -1)
        right = left if B is None else np.asarray(B, dtype=float).reshape(np.shape(B)[0], -1)
        rows = left if B is None else np.vstack([left, right])
        context = Context.of_array(rows, np.ones(len(rows)))
        unit = np.ones(rows.shape[1])
        context = replace(context, low=0 * unit, high=unit, names=names or context.names)
        return self._bind(context)._matrix(left, right)

    def __add__(self, other: Kernel | KernelFunction | float) -> Kernel:
        if isinstance(other, Real):
            return self if other == 0 else self + Constant(float(other))
        return Sum([self, as_kernel(other)], [1.0, 1.0])

    def __mul__(self, other: Kernel | KernelFunction | float) -> Kernel:
        if isinstance(other, Real):
            check_positive("A kernel's factor", other)
            return Sum([self], [float(other)])
        return Product([self, as_kernel(other)])

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown = sorted(fields(self), key=lambda item: item.name == "columns")
        values = [(item.name, getattr(self, item.name)) for item in shown if item.repr]
        arguments = ", ".join(f"{name}={value!r}" for name, value in values if value is not None)
        return f"{type(self).__name__}({arguments})"

    def _bind(self, context: Context) -> Kernel:
        """Return a copy with encoded column positions and every default settled."""
        if self.columns is not None and not len(self.columns):
            raise ValueError("A kernel's columns= is empty. Name a column, or use Constant().")
        columns = context.resolve(self.columns, self._keeps_idle_columns)
        return replace(self, columns=columns)._settle(context)

    def _settle(self, context: Context) -> Kernel:
        return self

    def _view(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.columns is None else rows.take(np.array(self.columns, int), axis=1)

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Return the matrix for rows already cut to the kernel's columns."""
        raise NotImplementedError

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        """Factor times the kernel. One with a compiled form overrides this, not ``_evaluate``."""
        return [Plain(factor, self._evaluate, self._view(rows))]

    def _prepare(self, B: np.ndarray) -> Columns:
        return Columns(self._terms(B, 1.0, {}), len(B))

    def _matrix(
        self,
        A: np.ndarray,
        B: np.ndarray,
        prepared: Columns | None = None,
        spare: int = 0,
        memo: Memo | None = None,
    ) -> np.ndarray:
        """Return k(A, B), and then ``spare`` columns for the caller to set.

        ``memo`` lets several kernels share their codings of A.
        """
        if not len(A) or not len(B):
            return np.zeros((len(A), len(B) + spare), order="F")
        return (prepared or self._prepare(B)).matrix(
            self._terms(A, 1.0, {} if memo is None else memo), len(A), spare
        )

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        chunks = np.array_split(rows, len(rows) // 128 + 1)
        return np.concatenate([self._matrix(chunk, chunk).diagonal() for chunk in chunks])


@dataclass(frozen=True, repr=False)
class OfFeatures(Kernel):
    """k = g(x) . g(x'), for finitely many features g."""

    def _at(self, rows: np.ndarray, memo: Memo) -> np.ndarray:
        """g, of shape (rows, features)."""
        return self._view(rows)

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return [Fused.product(factor, self._at(rows, memo))]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return (self._at(rows, {}) ** 2).sum(axis=1)


@dataclass(frozen=True, repr=False)
class Constant(Kernel):
    """k = value: the same effect for every row.

    Parameters
    ----------
    value : float, default 1.0
    """

    value: float = 1.0

    def _check(self) -> None:
        check_positive("value", self.value)

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        return [Fused.product(factor * self.value, np.ones((len(rows), 1)))]


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    terms: Sequence[Kernel]
    factors: Sequence[float]

    def _bind(self, context: Context) -> Kernel:
        return Sum([term._bind(context) for term in self.terms], self.factors)

    def _terms(self, rows: np.ndarray, factor: float, memo: Memo) -> list[Term]:
        pairs = zip(self.terms, self.factors, strict=True)
        return [term for kernel, own in pairs for term in kernel._terms(rows, factor * own, memo)]

    def _diagonal(self, rows: np.ndarray) -> np.ndarray:
        return np.array(self.factors) @ np.array([term._diagonal(rows) for term in self.terms])

    def __repr__(self) -> str:
        pairs = zip(self.terms, self.factors, strict=True)
        return " + ".join(repr(k) if own == 1 else f"{own:g} * {_bracket(k)}" for k, own in pairs)


@dataclass(frozen=True, repr=False)
class Product(Kernel):
    terms: Sequence[Kernel]

    def _bind(self, context: Context) -> Kernel:
        return Product([term._bind(context) for term in self.terms])

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return np.prod([term._matrix(A, B) for term in self.terms], axis=0)

    def __repr__(self) -> str:
        return " * ".join(map(_bracket, self.terms))


@dataclass(frozen=True, repr=False)
class Function(Kernel):
    """A user's callable."""

    function: KernelFunction

    def _settle(self, context: Context) -> Kernel:
        rows = context.sample[:200]
        matrix = self._matrix(rows, rows)
        slack = 1e-6 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -100 * slack:
            raise ValueError(
                f"The kernel {self!r} is not symmetric and positive semi-definite on these rows. "
                "Pass a similarity, not a distance."
            )
        return self

    def _evaluate(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        matrix = np.asarray(self.function(A, B), dtype=float)
        if matrix.shape != (len(A), len(B)) or not np.isfinite(matrix).all():
            raise ValueError(
                f"The kernel {self!r} must return a finite matrix of shape (len(A), len(B)) = "
                f"{(len(A), len(B))}; it returned shape {matrix.shape}."
            )
        return matrix

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


ZERO = Sum([Constant()], [0.0])


def add_kernels(kernels: Sequence[Kernel], factors: Sequence[float] | np.ndarray) -> Sum:
    """Add kernels, evaluating each distinct one once."""
    terms: dict[int, tuple[Kernel, float]] = {}
    for kernel, factor in zip(kernels, factors, strict=True):
        parts = kernel if isinstance(kernel, Sum) else Sum([kernel], [1.0])
        for term, own in zip(parts.terms, parts.factors, strict=True):
            terms[id(term)] = term, terms.get(id(term), (term, 0.0))[1] + factor * own
    kept = [(term, float(factor)) for term, factor in terms.values() if factor > 0]
    return Sum([term for term, _ in kept], [factor for _, factor in kept]) if kept else ZERO


def _bracket(kernel: Kernel) -> str:
    return f"({kernel!r})" if isinstance(kernel, Sum) and len(kernel.terms) > 1 else repr(kernel)


def as_kernel(kernel: Any, name: str = "A kernel") -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type):
        raise ValueError(f"{name} is the class {kernel.__name__}: write {kernel.__name__}().")
    require(
        callable(kernel), name, "come from econml_krrcate.kernels or be a callable k(A, B)", kernel
    )
    return Function(kernel)
