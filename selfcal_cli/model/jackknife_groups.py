"""The units that may share their noise, such as sources and exposures, and their groups.

Each row has its unit's rank in a random order, in the column `unit_key(name)`. The ranks deal the
units into any number of groups, alike however a table is sorted or partitioned.
"""

import numpy as np

from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Observations

SOURCE, EXPOSURE = "source", "exposure"
ROW_UNIT = "row"  # the last resort, for a table of one source without exposures
_SEED = 20  # any but that of `fit.reserve`'s default, whose sources would all share a group


def unit_key(name: str) -> str:
    return f"rank of {name}"


def ranks_of_codes(codes: Ints, count: int) -> Ints:
    """For units that are numbered from 0, so that their groups come out equal in size."""
    order = scrambled(np.arange(count), _SEED).argsort()
    return order.astype(np.int32)[codes]


def ranks_of_ids(ids: Array) -> Ints:
    return (scrambled(ids, _SEED) * 2**30).astype(np.int32)


def jackknife_group_of_rows(data: Observations, unit: str, groups: int) -> Ints:
    """Each row's group. A reference magnitude goes with its source, or else is in none: -1."""
    if unit_key(unit) in data.columns:
        ranks = data.columns[unit_key(unit)]
    else:
        assert unit == ROW_UNIT
        ranks = ranks_of_ids((data.x + np.pi * data.y + data.counts).view(np.int64))
    if unit == SOURCE or data.reference is None:
        return ranks % groups
    return np.where(data.reference, -1, ranks % groups)
