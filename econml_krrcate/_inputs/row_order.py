"""Keep a partition's rows in one order, though Dask may deliver them in another at every pass.

Splits go by position, and after a merge or shuffle the order depends on a race. So the first pass
keeps a hash of each row, and later passes put the rows back in the order of those hashes.
"""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd

from .fingerprint import mixed_hashes
from .tables import Table

# A column computed by a reduction differs between passes in its last bits, which the hash ignores.
_IGNORED_BITS = 24


def _hash(series: pd.Series) -> np.ndarray:
    if series.dtype != np.float64:
        return pd.util.hash_pandas_object(series, index=False).to_numpy()
    bits = (series.to_numpy() + 0.0).view(np.uint64)  # adding 0 turns -0.0 into 0.0
    return (bits + np.uint64(1 << _IGNORED_BITS - 1)) >> np.uint64(_IGNORED_BITS)


def row_hashes(table: Table) -> np.ndarray:
    columns = [table.y, table.t, pd.Series(table.weight)]
    columns += [] if table.groups is None else [table.groups]
    columns += [own for frame in (table.x, table.w, table.propensity) for _, own in frame.items()]
    return mixed_hashes(map(_hash, columns), len(table.y))


def checksum(hashes: np.ndarray) -> int:
    return zlib.crc32(hashes.tobytes())


def in_first_order(table: Table, first: np.ndarray, first_checksum: int) -> Table:
    """``first`` are the first pass's hashes. The checksum shows if a lost worker remade them."""
    hashes = row_hashes(table)
    if checksum(hashes) == first_checksum:
        return table
    now, then = np.argsort(hashes), np.argsort(first)
    if checksum(first) != first_checksum or not np.array_equal(hashes[now], first[then]):
        raise ValueError(
            f"Partition {table.partition} of the Dask inputs holds other rows each time it is "
            "computed, as after an unseeded random step, or when the inputs are shuffled apart. "
            "Take them all from one frame.persist(), or write it to Parquet and read that."
        )
    return table.take(now[np.argsort(then)])
