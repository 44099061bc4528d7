"""How the jackknife's units, such as sources or exposures, are dealt into jackknife groups.

The rows of one jackknife unit may share their noise. Each row has its unit's rank in a random
order, in the column `unit_key(name)`. The ranks deal the units into any number of jackknife groups,
in the same way however a table is sorted or partitioned.
"""

import numpy as np

from selfcal_cli.model.arrays import Array, Ints
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Observations

SOURCE, EXPOSURE, NIGHT = "source", "exposure", "night"
ROW_UNIT = "row"  # the last resort, for a table of one source without exposures
_SEED = 20  # not `fit.reserve`'s default, or its sources share a jackknife group


def unit_key(name: str) -> str:
    """Return the name of the column with each row's rank among the jackknife units `name`."""
    return f"rank of {name}"


def ranks_of_codes(codes: Ints, count: int) -> Ints:
    """Return each row's rank in a fixed random order of `count` jackknife units, shape [rows].

    `codes` numbers each row's unit from 0. The ranks are a permutation of those numbers, so the
    jackknife groups come out equal in size.
    """
    order = scrambled(np.arange(count), _SEED).argsort()
    return order.astype(np.int32)[codes]


def ranks_of_ids(ids: Array) -> Ints:
    """Return a random rank from 0 to 2^30 for each id, which depends on that id alone."""
    return (scrambled(ids, _SEED) * 2**30).astype(np.int32)


def jackknife_group_of_rows(data: Observations, unit: str, groups: int) -> Ints:
    """Return each row's jackknife group, from 0 to `groups` - 1, when dealing by `unit`.

    A reference magnitude goes with its source if the units are sources. Otherwise it is in no
    jackknife group, and gets -1.
    """
    if unit_key(unit) in data.columns:
        ranks = data.columns[unit_key(unit)]
    else:
        assert unit == ROW_UNIT
        ranks = ranks_of_ids((data.x + np.pi * data.y + data.counts).view(np.int64))
    if unit == SOURCE or data.reference is None:
        return ranks % groups
    return np.where(data.reference, -1, ranks % groups)
