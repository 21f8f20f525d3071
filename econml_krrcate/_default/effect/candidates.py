"""Stage two's candidates: a kernel and penalties for each structure, with its odds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._method.folds import Penalty
from ...kernels import Kernel
from ...kernels._base import Sum, add_kernels
from ..candidate import Candidate
from ..search.smooth import features_of
from ..search.surface import Part, kernel_of
from .evidence import Evidence, Structure, total_odds
from .library import LEVEL_SCALE, TERMS, Effect
from .linked import Completion, LinkedEffect

_GIVEN_RANK = 150  # enough to weigh the evidence for a user's contrast kernel
_PILOT_PENALTY = 1e-3  # a fit through a link is shrunk already, so stage two sets its size freely
_PROPOSAL_PENALTY = 2.0  # refitting a faint effect to its own rows would undo its shrinkage


def kernel_of_parts(parts: list[Part]) -> Sum:
    """Their prior covariance, but for any constant."""
    parts = [part for part in parts if part.features]
    return add_kernels([kernel_of(own.features) for own in parts], [own.scale**2 for own in parts])


def is_through_link(effect: Effect, evidence: Evidence) -> bool:
    return effect.model.baseline.link.bends and not evidence.structure.known[0].additive


def learned_candidates(
    effect: Effect, noise: float, completion: Completion, columns: str
) -> Iterator[Candidate]:
    """A structure at the amplitude a is ridge regression with the diagonal noise / a.

    One that acts through a link proposes its fitted effect as a feature.
    """
    for own in effect.evidence:
        structure, odds = own.structure, np.array([own.total])
        name = f"terms in {columns}" if structure.name == TERMS else structure.name
        rank = sum(part.size for part in structure.parts) - 1
        if is_through_link(effect, own):
            name = f"{structure.name}, through the {effect.model.baseline.link.kind}"
            kernel = LinkedEffect(effect.model.surface([own]), completion)
            yield Candidate(name, kernel, False, Penalty.fixed(_PILOT_PENALTY * noise), odds, 1)
        elif structure.rest and len(structure.known) == 1:
            yield Candidate(
                name,
                kernel_of_parts([structure.rest]),
                True,
                Penalty.fixed(noise / own.amplitudes),
                own.log_odds,
                rank,
            )
        else:
            yield Candidate(
                name, kernel_of_parts(own.settled), True, Penalty.fixed(noise), odds, rank
            )


def proposed_candidate(name: str, kernel: Kernel, effect: Effect, noise: float) -> Candidate:
    """Its evidence is of another likelihood, so it starts level with all the others together."""
    odds = np.array([total_odds(effect.evidence)])
    return Candidate(
        name, kernel, False, Penalty.fixed(_PROPOSAL_PENALTY * noise), odds, 1, is_proposed=True
    )


def given_candidate(
    name: str,
    kernel: Kernel,
    intercept: bool,
    effect: Effect,
    noise: float,
    x: np.ndarray,
) -> Candidate:
    """A user's kernel, with the penalties that its amplitudes stand for."""
    features, factor = features_of(kernel, x, _GIVEN_RANK)
    additive, unit = effect.model.baseline.link.bends, effect.model.unit
    level, rest = (
        Part(own, unit * scale, effect.by, additive)
        for own, scale in ((None, LEVEL_SCALE), (features, 1.0))
    )
    found = effect.model.weigh(
        Structure(name, [level], rest if rest.size else None), effect.amplitudes
    )
    penalties = noise / (effect.amplitudes * unit**2 * factor)
    return Candidate(
        name, kernel, intercept, Penalty.fixed(penalties), found.log_odds + 0 * penalties
    )
