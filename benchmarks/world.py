"""What a simulated problem consists of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Rng = np.random.Generator


@dataclass(frozen=True)
class World:
    """Rows with their chance of treatment, untreated mean and effect, and a way to add noise."""

    X: Any
    chance: np.ndarray | float
    base: np.ndarray
    effect: np.ndarray
    observe: Callable[[np.ndarray], np.ndarray]


def normal_noise(rng: Rng, sd: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda mean: mean + sd * rng.normal(size=len(mean))


def events(rng: Rng) -> Callable[[np.ndarray], np.ndarray]:
    return lambda chance: (rng.random(len(chance)) < chance).astype(float)
