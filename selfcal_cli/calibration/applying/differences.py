"""`diff`: which groups of two solutions are compared, and what there is to say of their change."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from selfcal_cli.analysis.change import Change, Epoch, change_between
from selfcal_cli.calibration.applying.flats import FIELD_SIZE, as_ascii, wcs_header
from selfcal_cli.calibration.applying.history import history
from selfcal_cli.errors import InputError, listing
from selfcal_cli.inference.outcome import understatement
from selfcal_cli.model import drawing
from selfcal_cli.model.arrays import Floats, Row, to_rows
from selfcal_cli.model.drawing import Grid
from selfcal_cli.results.findings import Findings, Message, messages
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import GroupSolution, Solution

SIGNIFICANT = 1e-3  # the chance that noise alone is taken for a change, in any of the pairs


@dataclass(frozen=True, eq=False)
class Pair:
    """Two groups, and the change from the first to the second."""

    names: tuple[str, str]
    epochs: tuple[Epoch, Epoch]
    change: Change

    def images(self, size: int = FIELD_SIZE) -> Floats:
        """Return the fractional change and its 1-sigma error over the field, shape [2, size, size].

        They are NaN where either fit has no sources.
        """
        logarithms, variance = [], np.zeros((size, size), np.float32)
        frame = self.epochs[0].flat.frame
        for epoch, places in zip(self.epochs, self.change.places, strict=True):
            flat = epoch.about_its_mean(places, self.change.weights)
            grid = Grid.over(frame, (size, size))
            if not frame.placed:  # both must show the same detector
                name = np.array([frame.names[self.change.detector[0]]])
                grid = Grid(grid.u, grid.v, int(flat.frame.index(name)[0]))
            response, error = drawing.response_and_error(flat, grid, epoch.at)
            response[(drawing.mask(epoch.flat, grid, epoch.at) > 0) | (response <= 0)] = np.nan
            logarithms.append(np.log(response))
            variance += (epoch.understatement * error / response) ** 2
        return np.array(
            [logarithms[1] - logarithms[0] - self.change.level, np.sqrt(variance)], "f4"
        )


class Difference:
    """The change of the response from one solution to another, for each pair of their groups.

    `at` has values for the terms' columns.
    """

    def __init__(self, earlier: Solution, later: Solution, at: Mapping[str, Any]) -> None:
        self.solutions = (earlier, later)
        _require_one_focal_plane(earlier, later)
        self._messages: list[Message] = []
        self.pairs = [self._pair(groups, at) for groups in self._paired_groups()]

    def _paired_groups(self) -> list[tuple[GroupSolution, GroupSolution]]:
        """Return the two groups if each solution has one, and else those with the same labels."""
        first, second = ({g.label: g for g in each.solved_groups()} for each in self.solutions)
        if all(len(solution.groups) == 1 for solution in self.solutions):
            return [(*first.values(), *second.values())]  # type: ignore[list-item]
        if lone := sorted(map(str, first.keys() ^ second.keys())):
            text = f"only one of the fits has a response for {listing(lone)}"
            self._messages.append(Message("warning", text))
        if not (common := [label for label in first if label in second]):
            grouped = max(self.solutions, key=lambda solution: len(solution.groups))
            raise InputError(
                "the fits have no group in common; name one of "
                f"{listing(g.label for g in grouped.groups)}, "
                f"as in {grouped.name}:{grouped.groups[0].label}"
            )
        return [(first[label], second[label]) for label in common]

    def _pair(self, groups: tuple[GroupSolution, GroupSolution], at: Mapping[str, Any]) -> Pair:
        """Return the change between two groups, and record any doubts about it."""
        names, epochs, common = [], [], self._common_pivots(groups) | dict(at)
        if unknown := set(at).difference(*(group.flat.needs for group in groups)):
            raise InputError(f"--at: no term of either fit depends on {listing(sorted(unknown))}")
        for solution, group in zip(self.solutions, groups, strict=True):
            names.append(
                Path(solution.name).name + ("" if group.label is None else f":{group.label}")
            )
            terms = [] if group.terms is None else to_rows(group.terms)
            priors = {term["name"]: term["prior"] for term in terms if np.isfinite(term["prior"])}
            is_formal, row = scenario_of(solution).fit.errors == "formal", group.statistics
            factor = understatement(row["chi2"], row["ndof"]) if is_formal else 1.0
            own = {name: value for name, value in common.items() if name in group.flat.needs}
            epochs.append(Epoch(group.flat, own, priors, factor))
            if failed := [check.name for check in group.checks if not check.passed]:
                text = (
                    f"{names[-1]} failed some checks ({listing(failed)}), so a change may "
                    "be their doing"
                )
                self._messages.append(Message("warning", text))
            if priors:
                text = (
                    f"the priors of the terms ({listing(priors)}) hide a part of any "
                    "change in those"
                )
                self._messages.append(Message("note", text))
        change = change_between(*epochs)
        if change is None:
            raise InputError(
                f"{' and '.join(names)}: their sources cover too little of the field in common"
            )
        rows = {(g.label, g.statistics.get("scatter_before")) for g in groups}
        inputs = {solution.header.identity.get("input") for solution in self.solutions}
        is_one_file = len(inputs) == 1 and str(*inputs).startswith("sha")
        if len(rows) == 1 or (is_one_file and groups[0].label == groups[1].label):
            text = (
                "the two fits may share their rows, and then differ by less than `noise` by chance"
            )
            self._messages.append(Message("warning", text))
        return Pair((names[0], names[1]), (epochs[0], epochs[1]), change)

    def _common_pivots(self, groups: tuple[GroupSolution, GroupSolution]) -> dict[str, float]:
        """Return one value for each column in which both fits have rows near both pivots.

        Each fit's pivot is its own median, and a colour term must not pass for a change. A column
        in which the fits lie apart, such as the date, stays at each one's own pivot.
        """
        values = {}
        for name in groups[0].flat.numeric & groups[1].flat.numeric:
            pivots = [group.flat.needs[name] for group in groups]
            ranges = [solution.ranges.get(name, [np.inf, -np.inf]) for solution in self.solutions]
            is_of_position = any(name in group.flat.position_columns.names for group in groups)
            known = [pivot for pivot in pivots if pivot is not None]
            if (
                len(known) == 2
                and not is_of_position
                and all(low <= p <= high for p in known for low, high in ranges)
            ):
                values[name] = sum(known) / 2
        return values

    def findings(self) -> Findings:
        """Return a row of the summary for each pair, and the verdict. It passes if
        nothing changed.
        """
        summary: list[Row] = []
        for pair in self.pairs:
            change = pair.change
            row: Row = dict(zip(("first", "second"), pair.names, strict=True))
            row |= {"rms": change.rms, "noise": change.noise}
            row["excess"] = float(np.sqrt(max(change.rms**2 - change.noise**2, 0)))
            row["largest"] = float(np.abs(change.values).max())
            row |= {"chi2": change.chi2, "ndof": change.ndof, "p_value": change.p_value}
            summary.append(row | {"significant": change.p_value < SIGNIFICANT / len(self.pairs)})
        changed = [row for row in summary if row["significant"]]
        if not changed:
            noise = max(row["noise"] for row in summary)
            verdict = f"No significant change: noise alone makes {100 * noise:.2g}% rms."
        else:
            which = (
                f" in {len(changed)} of {len(summary)} groups, by up to" if summary[1:] else " by"
            )
            excess = max(row["excess"] for row in changed)
            verdict = f"The response has changed{which} {100 * excess:.2g}% rms beyond the noise."
        said = list(dict.fromkeys(self._messages)) + messages("warning", self._warnings())
        return Findings(summary, verdict, not changed, said)

    def _warnings(self) -> list[str]:
        """Return the texts of the warnings about the two solutions as a whole."""
        first, second = (solution.inputs for solution in self.solutions)
        texts = list(dict.fromkeys(first.flat_warnings() + second.flat_warnings()))
        if first.filters and second.filters and set(first.filters).isdisjoint(second.filters):
            texts.append(
                f"the fits are of different filters: {listing(first.filters + second.filters)}"
            )
        if len({"pixel_area" in solution.columns for solution in self.solutions}) > 1:
            texts.append("only one of the fits takes out the pixel area, which shows as a change")
        return texts

    def detectors(self) -> list[Row]:
        """Return a row for each detector of each pair, with its part of the change; none
        for one.
        """
        names = self.solutions[0].frame.names
        return [
            {"first": pair.names[0], "second": pair.names[1], "detector": names[index]}
            | pair.change.of_detector(index)
            for pair in self.pairs
            for index in np.unique(pair.change.detector).tolist()
            if len(names) > 1
        ]

    def hdus(self) -> Any:
        """Return a FITS file with the images CHANGE and ERROR, and an EXTVER for each pair."""
        hdus = fits.HDUList()
        for version, pair in enumerate(self.pairs, 1):
            header = wcs_header(self.solutions[0], (FIELD_SIZE, FIELD_SIZE))
            header["FIRST"], header["SECOND"] = map(as_ascii, pair.names)
            header["COMMENT"] = "CHANGE is ln(second / first), less its mean"
            for line in dict.fromkeys(history(self.solutions[0]) + history(self.solutions[1])):
                header.add_history(as_ascii(line))
            for name, image in zip(("CHANGE", "ERROR"), pair.images(), strict=True):
                hdus.append((fits.ImageHDU if hdus else fits.PrimaryHDU)(image, header.copy()))
                hdus[-1].name, hdus[-1].ver = name, version
        return hdus


def _require_one_focal_plane(earlier: Solution, later: Solution) -> None:
    """Raise InputError unless both solutions have a flat, on the same detectors and coordinates."""
    for solution in (earlier, later):
        if not solution.frame.has_positions:
            raise InputError(f"{solution.name}: its table has no positions, so there is no flat")
    first, second = earlier.frame, later.frame
    layouts = [(f.plane.placements, f.extent) for f in (first, second)]
    is_alike = all(a.shape == b.shape and np.allclose(a, b) for a, b in zip(*layouts, strict=True))
    if not is_alike or (first.placed != second.placed and len(first.plane) > 1):
        raise InputError(
            f"{earlier.name} and {later.name}: differ in their focal plane or in table.extent; fit "
            "both with the same"
        )
