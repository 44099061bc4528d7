"""Finding the terms' columns that follow the position, although nothing says how.

The flat takes such a column at its pivot, and so lacks a part of the response.
"""

import numpy as np

from selfcal_cli.calibration.fitting.groups import GroupFit
from selfcal_cli.checks.sample import ROW
from selfcal_cli.model.arrays import Rows, stacked_rows
from selfcal_cli.model.labels import scrambled
from selfcal_cli.model.observations import Observations
from selfcal_cli.model.recipe import codes_key

SAMPLE_ROWS, LEAST_ROWS = 20_000, 50
NEIGHBOURS = 8  # among which to find a row of another source
CLOSELY = 0.5  # the share of a column's variance that neighbouring rows have in common


def columns_like_position(group: GroupFit) -> list[str]:
    """Return the names of the columns that the flat cannot follow, and in which the rows of
    different sources are alike where they fall close together.
    """
    result, keys = group.fit, {}
    known = {*group.flat.position_columns.names, "x", "y"}
    for term in (term for term in result.options.terms if term.role == "factor"):
        if (name := term.recipe.number_column) and name not in known:
            keys[name] = name
        if others := sorted(set(term.recipe.per) - known - {"detector"}):
            keys[", ".join(others)] = codes_key(term.recipe.per)
    if not (keys and result.minimum and result.options.frame.has_positions):
        return []
    share = SAMPLE_ROWS / result.weights.used_rows.rows
    rows = stacked_rows(list(result.problem.parts.map(_sampled, list(keys.values()), share)))
    if len(rows[ROW]) < LEAST_ROWS:
        return []
    from scipy.spatial import KDTree

    points = np.column_stack([rows["field x"], rows["field y"], 10.0 * rows["on detector"]])
    near = KDTree(points).query(points, NEIGHBOURS)[1]
    is_other = rows[ROW][near] != rows[ROW][:, None]
    one = np.flatnonzero(is_other.any(axis=1))
    other = near[one, is_other[one].argmax(axis=1)]
    rng, names = np.random.default_rng(0), []
    for name, key in keys.items() if len(one) >= LEAST_ROWS else ():
        values, chance = rows[key], rng.permutation(len(one))
        if key == name:
            close, far = (np.mean((values[one] - values[b]) ** 2) for b in (other, other[chance]))
        else:  # copies that go by the detector too differ between detectors in any case
            order = one[np.lexsort([chance, rows["on detector"][one]])]
            close, far = np.mean(values[one] != values[other]), np.mean(np.diff(values[order]) != 0)
        if close < (1 - CLOSELY) * far:
            names.append(name)
    return names


def _sampled(data: Observations, keys: list[str], share: float) -> Rows:
    """Return some of one partition's rows: their places, these columns, and under ROW the number of
    their source's first row.
    """
    chosen = data.observed(scrambled(data.columns[ROW]) < share)
    rows = {"field x": data.x, "field y": data.y, "on detector": data.detector}
    rows[ROW] = data.per_row(data.columns[ROW][data.bounds[:-1]])
    return {name: v[chosen] for name, v in (rows | {k: data.columns[k] for k in keys}).items()}
