"""Values at blocks of rows that are kept from pass to pass, up to a bound."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


class Memory:
    """Holds about ``capacity`` numbers, first come, first served. It stays in this process."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._size = capacity, 0
        self._values: dict[tuple[int, int], tuple[object, np.ndarray]] = {}

    def serves(self, block: int, owner: object) -> bool:
        """Whether the values are held, or would be."""
        return self._size < self._capacity or (block, id(owner)) in self._values

    def recall(self, block: int, owner: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The values that ``owner`` has at a block. Holding it too keeps its id from reuse."""
        if held := self._values.get((block, id(owner))):
            return held[1]
        values = compute()
        if self._size < self._capacity:
            values.flags.writeable = False
            self._values[block, id(owner)], self._size = (owner, values), self._size + values.size
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self._capacity,)
