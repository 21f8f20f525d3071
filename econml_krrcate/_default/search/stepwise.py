"""Forward selection of products of shapes, as in MARS (Friedman, 1991).

A new term is an existing one, its parent, times a shape in another column. It enters only if its
Bayes factor repays all the choices that the search had.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._solver.threads import Threads
from .bins import Bins
from .indices import COLUMN_COST, pursue
from .pairs import screen_pairs
from .regions import propose_regions
from .regression import TermRegression
from .shapes import LEVELS, STEP, Choice, Shape, choose, fit_shape, weigh_levels
from .terms import MAX_ORDER, Factor, Sum, Term, columns_of, is_by_level, product

# A scan ignores the terms already in, and so understates odds. Those this near are tried exactly.
_SLACK = 3.0
_MOST_REFUSALS = 4  # outliers can put a few columns ahead of a real one
_SCANS_AT_ONCE = 2  # fixed, so that the result does not depend on the number of threads
_OFFER_COST = 6.0  # for a term's coefficient, and for a shape that was fitted to something else
TERM_COST = 8.0  # about what a term must gain to enter, in log odds
# No line, step or curve costs more. A large curve's cost is counted at the scan's noise, and would
# outweigh its gain at the far greater robust variance that a sharp rise in a few rows leaves.
_MOST_COST = 25.0
_SETTLING_SWEEPS = 2  # until curves fit, an index would turn towards what the others leave
_CLEAR_Z = 2.0  # by which one fit beats another


def is_clear(gains: np.ndarray, price: float, clusters: np.ndarray | None) -> bool:
    """Whether the rows' ``gains`` in log likelihood repay a ``price``, beyond their own error.

    That error is the root of their sum of squares, so no one row or cluster can decide.
    """
    gains = gains if clusters is None else np.bincount(clusters, gains)
    return bool(gains.sum() - price > _CLEAR_Z * np.linalg.norm(gains) + 1e-6)


@dataclass(frozen=True)
class Rules:
    """A term needs ``margin`` in log odds.

    A parent goes ahead once it has ``lead_share`` of its best rival's log odds; under 1 saves
    scans.
    """

    most_terms: int
    margin: float
    lead_share: float = 1.0


@dataclass(eq=False)
class _Parent:
    """A term to multiply. ``only`` is the one column that a pair's screen chose for it.

    ``refused`` are columns whose shape looked good in a scan, but failed the exact and robust test.
    """

    term: Term
    only: int | None = None
    odds: float = np.inf
    refused: list[int] = field(default_factory=list)


class Stepwise(TermRegression):
    """``coded`` counts each coded column's levels."""

    def __init__(
        self,
        bins: Bins,
        clusters: np.ndarray | None,
        rules: Rules,
        threads: Threads,
        coded: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__(bins, clusters, rules.most_terms)
        self._rules, self._coded, self._threads = rules, coded or {}, threads
        self._lead: tuple[list[Shape], float] = [], 0.0

    def _scan(self, parent: _Parent, n_parents: int) -> Choice:
        bins, used = self._bins, columns_of(parent.term)
        G, H, least = self._working(product(parent.term, self._multiplier), self.residual)
        best = Choice(-np.inf, 0, STEP)
        width = max(len(bins.columns) + len(self._coded), 1)
        # Half of the prior is for single columns; the rest is shared by the parents. The more
        # columns have mattered, the likelier is one more.
        count = len({j for term in self.terms for j in columns_of(term)})
        cost = np.log(width * 2 * n_parents if used else max(width / (count + 1), 1))
        if parent.only is not None:
            best = choose(bins, bins.sums(G, H, parent.only), np.array([parent.only]), least)
            cost = 2 * np.log(2 * width)
        elif (
            len(places := np.flatnonzero(~np.isin(bins.columns, used + parent.refused))) and H.any()
        ):
            best = choose(bins, bins.sums(G, H)[:, places], places, least)
        for column, count in self._coded.items() if not parent.term else ():
            if not any(column in own for own in (parent.refused, *map(columns_of, self.terms))):
                odds = weigh_levels(column, bins.z[:, column], count, G, H)[0]
                best = max(best, Choice(odds, column, LEVELS), key=lambda choice: choice.odds)
        return replace(best, odds=best.odds - cost)

    def _admit(self, terms: list[Term], cost: float) -> None:
        """The first that is ever admitted is the lead."""
        self._enter(terms)
        self._lead = self._lead if self._lead[0] else ([own.shape for own in terms[-1]], cost)

    def _try(self, parent: Term, choice: Choice) -> bool:
        """Add the parent times the chosen shape, and the parent itself, if the shape pays."""
        scaled = product(parent, self._multiplier)
        G, H, least = self._working(scaled, self.residual)
        if choice.kind == LEVELS:
            codes = self._bins.z[:, choice.place]
            shape = weigh_levels(choice.place, codes, self._coded[choice.place], G, H)[1]
        else:
            shape = fit_shape(self._bins, choice, G, H, least)
        factor, rank, terms = Factor.of(shape, self._bins.z), self._rank, []
        centred = factor.at - H @ factor.at / H.sum()
        cost = (G @ centred) ** 2 / (2 * max(H @ centred**2, 1e-200)) - choice.odds
        if choice.kind != LEVELS:  # whose cost rightly grows with their number
            cost = min(cost, _MOST_COST)
        if parent and parent not in self.terms and (own := self._outside(scaled, rank)) is not None:
            self._room[rank], rank, terms = own, rank + 1, [parent]
        direction = self._outside(scaled * factor.at, rank)
        term = (*parent, factor)
        if direction is None or self._gain(term, direction, rank) - cost < self._rules.margin:
            return False
        self._room[rank] = direction
        self._admit([*terms, term], cost)
        return True

    def _parents_from(self, terms: list[Term], known: set[Term]) -> Iterator[_Parent]:
        """Each term and each of its factors, and the same with the last step's other side."""
        for term in terms:
            for own in (term, *((factor,) for factor in term)):
                if own not in known and len(own) < MAX_ORDER and not is_by_level(own):
                    known.add(own)
                    other = own[-1].complement()
                    yield from [_Parent(own), *([_Parent((*own[:-1], other))] if other else [])]

    def _grow(self, parents: list[_Parent], known: set[Term] | None, most: int) -> None:
        """Lazy greedy selection: a parent's last odds stand in for its present ones until it leads.

        If ``known`` is given, new terms become parents too.
        """
        count, fresh = len(parents), dict[_Parent, Choice]()
        while parents and len(self.terms) < most:
            parents.sort(key=lambda own: -own.odds)
            if parents[0] not in fresh:
                batch = [own for own in parents if own not in fresh][:_SCANS_AT_ONCE]
                scans = self._threads.map(partial(self._scan, n_parents=count), batch)
                for own, scan in zip(batch, scans, strict=True):
                    own.odds, fresh[own] = scan.odds, scan
            rivals = max(own.odds for own in parents)
            parent, before = max(fresh, key=lambda own: own.odds), len(self.terms)
            if parent.odds < min(rivals, rivals * self._rules.lead_share):
                continue
            choice = fresh.pop(parent)
            if choice.odds <= -_SLACK:
                parents.remove(parent)
            elif not self._try(parent.term, choice):
                by_level = choice.kind == LEVELS
                parent.refused.append(
                    choice.place if by_level else self._bins.columns[choice.place]
                )
                if parent.only is not None or len(parent.refused) > _MOST_REFUSALS:
                    parents.remove(parent)
            else:
                fresh.clear()
                new = [] if known is None else list(self._parents_from(self.terms[before:], known))
                parents += new
                count += len(new)

    def grow(self, most_new: int | None = None) -> bool:
        """Add single columns, then products, then pure pairs. Return whether any term entered."""
        before = len(self.terms)
        most = min(self._rules.most_terms, before + (most_new or self._rules.most_terms))
        self._grow([_Parent(())], None, most)
        known: set[Term] = set()
        self._grow(list(self._parents_from(self.terms, known)), known, most)
        if len(self._bins.columns) > 1 and len(self.terms) < most:
            G, H, _ = self._working(self._multiplier, self.residual)
            pairs = screen_pairs(self._bins, G, H)
            z = self._bins.z
            self._grow([_Parent((Factor.of(shape, z),), j) for shape, j in pairs], None, most)
        self._refit(prune=False)
        return len(self.terms) > before

    def advance(self, most_new: int | None = None) -> None:
        """Grow, and then refit the shapes and prune."""
        if self.grow(most_new):
            self.polish()

    def offer(self, terms: list[Term]) -> None:
        """Take in copies of those of another search's terms that repay being picked from them."""
        own, cost = set(self._bins.columns), np.log(max(len(terms), 1)) + _OFFER_COST
        terms = [term for term in terms if own.issuperset(columns_of(term))]
        while terms and len(self.terms) < self._rules.most_terms:
            found = [self._outside(product(term, self._multiplier), self._rank) for term in terms]
            gains = [
                0 if way is None else self._gain(term, way, self._rank)
                for term, way in zip(terms, found, strict=True)
            ]
            if gains[best := int(np.argmax(gains))] < cost:
                break
            self._room[self._rank] = found[best]
            self._admit([tuple(map(copy, terms[best]))], cost)
            terms = [term for k, term in enumerate(terms) if gains[k] > cost / 2 and k != best]
        self._refit(prune=False)

    def adopt(self, terms: list[Term]) -> None:
        """Take in copies of another search's terms, and keep those that pay."""
        copies = {factor: copy(factor) for term in terms for factor in term}
        self.terms = self.terms + [tuple(copies[factor] for factor in term) for term in terms]
        self._refit(prune=True)
        for sweep in range(_SETTLING_SWEEPS + 1):
            self.polish(turns=sweep == _SETTLING_SWEEPS)

    def price(self) -> float:
        shapes = {factor: factor.shape for term in self.terms for factor in term}.values()
        indexed = sum(len(shape.columns) for shape in shapes if shape.index)
        return TERM_COST * len(self.terms) + COLUMN_COST * indexed

    def _with_terms(self, terms: list[Term]) -> Stepwise:
        rival = copy(self)
        rival.terms = terms
        rival.aim(self._target, self._multiplier, self._fixed)
        return rival

    def _or(self, rival: Stepwise) -> Stepwise:
        """The rival, if it fits clearly better for its price."""
        gains = (self.residual**2 - rival.residual**2) / (2 * rival._noise)
        return rival if is_clear(gains, rival.price() - self.price(), self._clusters) else self

    def or_with_indices(self) -> Stepwise:
        """Start again from curves in indices, with no more terms. Return the better search."""
        used = list(dict.fromkeys(j for term in self.terms for j in columns_of(term)))
        rival = self._with_terms([])
        G, H, _ = self._working(self._multiplier, rival.residual)
        if not (shapes := pursue(self._bins, used, G, H)):
            return self
        rival.adopt([(Factor.of(shape, self._bins.z),) for shape in shapes])
        if (room := len(self.terms) - len(rival.terms)) > 0:
            rival.advance(room)
        # An index holds many columns, so it may lead only because this search was paused.
        room = int((rival.price() - self.price()) / TERM_COST)
        if room > 0 and self._or(rival) is rival:
            self.advance(room)
        return self._or(rival)

    def or_with_regions(self) -> Stepwise:
        """Offer regions, each of which may take the place of several terms."""
        best, bare = self, self._with_terms([])
        G, H, _ = self._working(self._multiplier, bare.residual)
        for region in propose_regions(self.terms, G, H):
            rival = best._with_terms([*best.terms, region])
            rival._refit(prune=True)
            best = best._or(rival) if len(rival.terms) <= len(best.terms) else best
        return best

    def result(self) -> Sum | None:
        if not self.terms:
            return None
        own = slice(self._fixed.shape[1], None)
        shapes = [[factor.shape for factor in term] for term in self.terms]
        scaled = list(zip(shapes, self.coefficients[own].tolist(), strict=True))
        return Sum(scaled, self._errors[own], *self._lead)
