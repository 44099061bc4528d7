"""A scenario's terms on a catalogue: their pivots, and the groups that its rows fall into."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal_cli.catalogue.build import Catalogue
from selfcal_cli.catalogue.check_roles import LEAST_ROWS
from selfcal_cli.catalogue.partition import Partition, label_key, number_key
from selfcal_cli.errors import InputError
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Floats, Ints, Rows, encoded
from selfcal_cli.model.composed import Composed
from selfcal_cli.model.forward import level_of
from selfcal_cli.model.jackknife_groups import EXPOSURE, NIGHT, SOURCE
from selfcal_cli.model.recipe import TAIL, Recipe, Times
from selfcal_cli.model.terms import MODEL_COLUMNS
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.model_keys import Fit

SAMPLE_ROWS = 1_000_000  # from which a median is taken
DAYTIME = 0.25  # days: a longer gap between dates ends a night


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of values that occur in some columns of labels, numbered in order."""

    keys: tuple[str, ...]
    sizes: tuple[int, ...]
    present: Ints

    @classmethod
    def of(
        cls, catalogue: Catalogue, columns: dict[str, Array], group: int | None = None
    ) -> tuple["Grouping", Array]:
        """Return the grouping of the catalogue's rows by some columns, and each combination's name.

        `columns` has, for each column's key, what its codes stand for. With `group`, only the rows
        of that value of `fit.by` count.
        """
        sizes = tuple(map(len, columns.values()))
        if math.prod(sizes) >= 2**62:
            raise InputError("the columns to group by have too many values together; use fewer")
        blank = cls(tuple(columns), sizes, np.empty(0, int))
        present = np.unique(np.concatenate(list(catalogue.parts.map(_present, blank, group))))
        codes = np.unravel_index(present, sizes)
        names = [column[code] for column, code in zip(columns.values(), codes, strict=True)]
        return replace(blank, present=present), labels.joined_labels(names)

    def combinations(self, rows: Rows) -> Ints:
        """Return one integer for each row that stands for its codes in all the columns together."""
        return np.asarray(np.ravel_multi_index([rows[key] for key in self.keys], self.sizes))

    def find(self, rows: Rows) -> Ints:
        """Return the number of each row's combination, or -1 if no usable row had it."""
        combinations = self.combinations(rows)
        index = self.present.searchsorted(combinations).clip(max=len(self.present) - 1)
        return np.where(self.present[index] == combinations, index, -1)

    def index(self, rows: Rows) -> Ints:
        """Return the number of each row's combination among those that occur, shape [rows]."""
        if len(self.present) == math.prod(self.sizes):
            return self.combinations(rows).astype(np.int32)
        return self.present.searchsorted(self.combinations(rows)).astype(np.int32)


def _present(part: Partition, grouping: Grouping, group: int | None) -> Ints:
    """Return the distinct combinations that occur in one partition's rows, sorted."""
    combinations = grouping.combinations(part.rows if group is None else part.group(group))
    if math.prod(grouping.sizes) <= 10 * len(combinations):
        return np.flatnonzero(np.bincount(combinations))
    return np.unique(combinations)


def bound(
    recipes: list[Recipe], catalogue: Catalogue
) -> tuple[tuple[Composed, ...], dict[tuple[str, ...], Grouping]]:
    """Return the scenario's terms with their pivots and copies settled on the catalogue's rows;
    and, for each `per` among them, the Grouping that tells which copy a row has.
    """
    frame, terms, groupings = catalogue.frame, [], {}
    for recipe in recipes:
        key = f"fit.terms.{recipe.name}"
        if recipe.within == "detector" and (not frame.placed or len(frame.plane) == 1):
            raise InputError(
                f"{key}.within: detector needs the detectors' places; describe them in "
                "focal_plane, or use per: detector, or for a single detector leave the key out"
            )
        if recipe.times:
            values = _values_of(recipe.times, catalogue)
            recipe = replace(recipe, times=recipe.times.settled(values, key))
        groups: tuple[str, ...] = ()
        if recipe.per:
            columns = dict(_labelled(catalogue, name) for name in recipe.per)
            groupings[recipe.per], names = Grouping.of(catalogue, columns)
            groups = tuple(labels.texts(names))
            if len(groups) < 2:
                raise InputError(
                    f"{key}.per: '{', '.join(recipe.per)}' has the same value in every row; name "
                    "another column, or leave the key out"
                )
        terms.append(Composed(recipe, frame, groups))
    return tuple(terms), groupings


def _values_of(times: Times, catalogue: Catalogue) -> Floats:
    """Return a sample of the values of the column that a term follows.

    Before the fit, the measured counts stand in for the model's.
    """
    if times.column in MODEL_COLUMNS:
        return level_of(times, *sampled(catalogue, "counts", "time"))
    key = number_key(times.column)
    values = sampled(catalogue, key)[0]
    if times.log and (least := min(catalogue.parts.map(_least, key))) <= 0:
        return np.append(values, least)  # which the term refuses, though the sample may lack it
    return np.asarray(values)


def _least(part: Partition, key: str) -> float:
    """Return the lowest value of a column in one partition, or infinity if it has no rows."""
    return float(part.rows[key].min(initial=np.inf))


def unit_groupings(section: Fit, catalogue: Catalogue, group: int) -> dict[str, Grouping | None]:
    """Return, by name, the Grouping of each kind of unit that the jackknife leaves out.

    That of the sources is None, since they have ids. In a table without exposures, the zero-point
    groups stand in for them.
    """
    chosen = fitting.chosen_units(section)
    groupings: dict[str, Grouping | None] = {}
    for unit in chosen or (SOURCE, EXPOSURE):
        names = [unit]
        if unit == EXPOSURE and EXPOSURE not in catalogue.names:
            names = [name for name in fitting.names(section.zero_points) if name != "detector"]
        if unit == SOURCE:
            groupings[unit] = None
        elif names:
            columns = dict(_labelled(catalogue, name) for name in names)
            groupings[unit] = Grouping.of(catalogue, columns, group)[0]
    return groupings


def exposure_grouping(catalogue: Catalogue, group: int) -> tuple[Grouping | None, Array]:
    """Return the Grouping of one group's rows by exposure, and the exposures' names.

    It is None if the table has no exposures, or if those have hardly more than a row each.
    """
    names = catalogue.names.get(EXPOSURE)
    if names is None or catalogue.reasons[0] < LEAST_ROWS * len(names):
        return None, np.empty(0, int)
    return Grouping.of(catalogue, {label_key(EXPOSURE): names}, group)


def night_edges(catalogue: Catalogue) -> Floats | None:
    """Return the values of the rows' `night` that part one night from the next; None if the table
    does not tell its nights.
    """
    if not all(NIGHT in chunk.sample for chunk in catalogue.chunks):
        return None
    values = np.unique(np.concatenate([chunk.sample[NIGHT] for chunk in catalogue.chunks]))
    return np.asarray(((values[1:] + values[:-1]) / 2)[np.diff(values) > DAYTIME])


def ranges(terms: Sequence[Composed], catalogue: Catalogue) -> dict[str, list[float]]:
    """Return [low, high] for each of the table's columns that a term follows, without its tails."""
    names = dict.fromkeys(filter(None, (term.recipe.number_column for term in terms)))
    columns = {name: sampled(catalogue, number_key(name))[0] for name in names}
    return {
        name: np.quantile(values, [TAIL, 1 - TAIL], method="nearest").tolist()
        for name, values in columns.items()
    }


def _labelled(catalogue: Catalogue, name: str) -> tuple[str, Array]:
    """Return the key under which the rows hold a column of labels, and what its codes stand for.

    A term's detector is the one that a row is placed on, under the coordinate frame's name for it.
    """
    if name == "detector":
        return name, encoded(np.array(catalogue.frame.names))
    return label_key(name), catalogue.names[name]


def sampled(catalogue: Catalogue, *keys: str) -> Floats:
    """Return some columns of the usable rows, shape [keys, rows].

    Of a large table it is a sample of about a million rows, which is the same however the table is
    partitioned.
    """
    share = SAMPLE_ROWS / catalogue.reasons[0]
    return np.hstack(list(catalogue.parts.map(_sampled, keys, share)))


def _sampled(part: Partition, keys: tuple[str, ...], share: float) -> Floats:
    """Return some columns of a share of one partition's rows, shape [keys, rows]."""
    chosen = labels.scrambled(part.rows["row"]) < share if share < 1 else slice(None)
    return np.array([part.rows[key][chosen] for key in keys])
