"""A pipeline's own flat, times the fitted response.

Pipelines divide by their flat. So if the catalogues were measured on images that were flattened
with the old one, the new one is the old times the response. It is a copy of the old file, in which
only the flat, its error and the history differ.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from selfcal_cli import files
from selfcal_cli.calibration.applying.history import history
from selfcal_cli.catalogue.build import NO_PIXEL_AREA
from selfcal_cli.checks.candidates import BANDS
from selfcal_cli.columns import header
from selfcal_cli.columns.options import Remarks
from selfcal_cli.columns.windows import Window, detector_of
from selfcal_cli.errors import InputError, listing
from selfcal_cli.formats.images import Image, ImageFile, open_images
from selfcal_cli.formats.writers import format_suffix
from selfcal_cli.model import drawing, labels
from selfcal_cli.model.arrays import Bools, Floats
from selfcal_cli.model.drawing import Grid
from selfcal_cli.scenario import fitting
from selfcal_cli.scenario.reading import scenario_of
from selfcal_cli.solution.contents import GroupSolution, Solution

Level = Literal["field", "image", "fit"]
MEAN_PIXELS = 96  # along each side of a detector, for the response's mean over the field
MUCH_EXTRAPOLATED = 0.1  # of an image
PLAUSIBLE = (0.01, 10.0)  # a response beyond this comes from a map's bad pixel, or a wild surface


@dataclass(frozen=True)
class Multiplier:
    """Writes new flats. `detector` and `filter` say what the old ones are, whatever their headers
    do.

    The response is divided by a `level`: its mean over the `field`, so that the old flat's mean
    stays and the detectors' gains are kept; its mean over each `image`; or 1, to leave it as the
    `fit` has it.
    """

    solution: Solution
    at: Mapping[str, Any]
    level: Level = "field"
    detector: str | None = None
    filter: str | None = None
    remarks: Remarks = field(default_factory=Remarks)

    def write(self, targets: Mapping[Path, Path]) -> None:
        """Write each old flat's new one. None appears until all are complete."""
        solution = self.solution
        if not solution.frame.has_positions:
            raise InputError(f"{solution.name}: its table has no positions, so there is no flat")
        images: list[Image] = []
        for old, new in targets.items():  # refuse what can be refused before the long work
            file = open_images(old)
            images += file.science
            if format_suffix(new) not in (*file.suffixes, format_suffix(old)):
                raise InputError(f"{new}: is a copy of {old}; end its name in {file.suffixes[0]}")
            self._placed(file)
        self._require_one_kind(images)
        field_mean = cache(self._field_mean)
        with ExitStack() as outputs:
            for old, new in targets.items():
                file = open_images(old)
                self._tell_repeat(file)
                lines = [f"Old flat: {old.name} ({files.digest([old])})"]
                lines += self._multiply(file, field_mean)
                outputs.enter_context(files.folder_for(new))
                file.write(outputs.enter_context(files.atomic(new)), history(solution) + lines)
        self.remarks.warnings.extend(self._doubts())
        self.remarks.drop_repeats()

    def _require_one_kind(self, images: Sequence[Image]) -> None:
        """Raise InputError if `detector` or `filter` is given for flats that differ in it."""
        kinds = {
            "detector": {name for i in images for name in header.detector_names(i.about)[:1]},
            "filter": {name for i in images if (name := header.filter_name(i.about))},
        }
        for option, names in kinds.items():
            if getattr(self, option) and len(names) > 1:
                raise InputError(
                    f"--{option}: would hold for all the flats, which are of "
                    f"{listing(sorted(names), 4)}; leave it out, or name the flats of one {option}"
                )

    def _tell_repeat(self, file: ImageFile) -> None:
        """Warn if a file's history says that it was made from the same tables as this fit."""
        digest = str(self.solution.header.identity.get("input"))
        if digest.startswith("sha") and digest in file.history:
            self.remarks.warnings.append(
                f"{file.path}: was already multiplied by a fit of the same tables, and now has the "
                "response twice; name the flat that the images were flattened with"
            )

    def _placed(self, file: ImageFile) -> list[tuple[Image, GroupSolution, Grid]]:
        """Return each of a file's flats, with the group whose response it takes and its pixels."""
        placed, frame = [], self.solution.frame
        for image in file.science:
            detector = self._detector(image, is_alone=len(file.science) == 1)
            window = Window.of(image, frame, detector if frame.placed else 0)
            # Any overscan takes the response at the edge.
            box = (
                frame.plane.boxes[detector]
                if frame.placed and detector is not None
                else [[-1, 1]] * 2
            )
            u, v = (window.centres(axis).clip(*box[axis]) for axis in (0, 1))
            group = self._group(image)
            if detector is not None and np.isnan(group.flat.response.gains[detector]):
                raise InputError(
                    f"{image.about.title}: the fit has no rows on the detector "
                    f"{frame.names[detector]}, and so no response; leave this flat out"
                )
            placed.append((image, group, Grid(u, v, detector)))
        return placed

    def _detector(self, image: Image, *, is_alone: bool) -> int | None:
        """Return the index of an image's detector in the fit; None for an image of the
        whole field.
        """
        frame = self.solution.frame
        index, names = detector_of(image, frame)
        if self.detector and is_alone:
            index, names = int(frame.index(np.array([self.detector]))[0]), [self.detector]
        if index >= 0:
            return index
        has_names = "detector" in self.solution.columns and frame.names != ("0",)
        if is_alone and len(frame.names) == 1 and not (has_names and names):
            return 0
        if is_alone and not (frame.by_label or (has_names and names) or self.detector):
            return None
        what = (
            f"is of the detector {names[0]}, which the fit does not have"
            if names
            else "names no detector"
        )
        remedy = "; if it is one of those, say which with --detector" if is_alone else ""
        raise InputError(
            f"{image.about.title}: {what}. The fit has {listing(frame.names, 6)}{remedy}"
        )

    def _group(self, image: Image) -> GroupSolution:
        """Return the one solved group that is of the image's filter."""
        solution, name = self.solution, self.filter or header.filter_name(image.about)
        groups, columns = solution.groups, fitting.names(scenario_of(solution).fit.by)
        parts = {g: str(g.label).split(labels.JOINT, len(columns) - 1) for g in groups if columns}
        bands = [n for n, column in enumerate(columns) if BANDS.search(column)]
        known = sorted({own[n] for own in parts.values() for n in bands}) or solution.inputs.filters
        if name and (named := [g for g in parts if name.lower() in map(str.lower, parts[g])]):
            groups = named
        elif name and known and name.lower() not in map(str.lower, known):
            raise InputError(
                f"{image.about.title}: is for the filter {name}, and the fit has {listing(known)}; "
                "if it is one of those under another name, say which with --filter"
            )
        elif name and not known:
            self.remarks.notes.append(
                f"the fit's tables name no filter, and are taken to be of {name}"
            )
        if len(groups) > 1:
            raise InputError(
                f"{image.about.title}: could take the response of any of the groups "
                f"{listing(g.label for g in groups)}; name one, as in "
                f"{solution.name}:{groups[-1].label}"
            )
        return solution.only(groups[0].label).solved_groups()[0]

    def _multiply(self, file: ImageFile, field_mean: Any) -> list[str]:
        """Change a file's flats and their errors, and return a line of history for each."""
        placed, lines, frame = self._placed(file), [], self.solution.frame
        for image, group, grid in placed:
            level = 1.0
            together = [each for each in placed if each[1] is group]
            detectors = {each[2].detector for each in together}
            if self.level == "image":
                level = self._weighted_mean([(image, group, grid)])
            elif self.level == "field":
                # A file's new flat must not depend on which other files are named with it.
                is_whole = None in detectors or len(detectors) == len(frame.names)
                level = field_mean(group, tuple(together) if is_whole else ())
            drawn, old = drawing.response_and_error(group.flat, grid, self.at), _floats(image)
            is_plausible, has_value = _is_plausible(drawn[0]), np.isfinite(old) & (old != 0)
            if count := np.count_nonzero(has_value & ~is_plausible & ~np.isnan(drawn[0])):
                remedy = "make a map's bad pixels NaN, or " * bool(group.flat.more_columns)
                self.remarks.warnings.append(
                    f"{image.about.title}: the response is below {PLAUSIBLE[0]:g} or above "
                    f"{PLAUSIBLE[1]:g} in {count:,} pixel(s), which keep their old values; "
                    f"{remedy}fit with a lower degree"
                )
            stays = ~(has_value & is_plausible)
            drawn /= np.float32(level)
            response, error = drawn
            response[stays], error[stays] = 1, 0
            if errors := file.errors_of(image):
                with np.errstate(all="ignore"):
                    stored = _floats(errors[0])
                    new = np.hypot(stored ** (1 / errors[1]) * response, old * error) ** errors[1]
                errors[0].change(np.where(stays, stored, new).astype(stored.dtype))
            image.change((old * response).astype(old.dtype))
            self._tell_extrapolation(image, group, grid)
            of_group = "" if group.label is None else f" of the group {group.label}"
            lines.append(
                f"{image.name},{image.version}: times the response{of_group} / {level:.6f}"
            )
        return lines + [f"Terms at {name} = {value}" for name, value in self.at.items()]

    def _field_mean(
        self, group: GroupSolution, whole: Sequence[tuple[Image, GroupSolution, Grid]]
    ) -> float:
        """Return the response's mean over all detectors, weighted by the `whole` old flat
        if given.
        """
        if whole:
            return self._weighted_mean(whole)
        frame = self.solution.frame
        fitted = np.flatnonzero(np.isfinite(group.flat.response.gains)).tolist()
        grids = (Grid.over(frame, (MEAN_PIXELS,) * 2, detector) for detector in fitted)
        response = np.array([drawing.response_and_error(group.flat, g, self.at)[0] for g in grids])
        return float(np.mean(response, where=_is_plausible(response), dtype=float))

    def _weighted_mean(self, placed: Sequence[tuple[Image, GroupSolution, Grid]]) -> float:
        """Return the mean of the response over some images' pixels, weighted by the old flat."""
        sums = np.zeros(2)
        for image, group, grid in placed:
            response, old = drawing.response_and_error(group.flat, grid, self.at)[0], image.read()
            is_good = np.isfinite(old) & _is_plausible(response)
            response[~is_good] = 1
            sums += [np.sum(v, where=is_good, dtype=float) for v in (old * response, old)]
        return float(sums[0] / sums[1]) if sums[1] else 1.0

    def _tell_extrapolation(self, image: Image, group: GroupSolution, grid: Grid) -> None:
        step = max(grid.shape) // MEAN_PIXELS + 1
        share = group.flat.extrapolated(*np.meshgrid(grid.u[::step], grid.v[::step])).mean()
        if share > MUCH_EXTRAPOLATED:
            self.remarks.warnings.append(
                f"{image.about.title}: {share:.0%} of it lies beyond the fitted sources, where the "
                "response is extrapolated; see its error"
            )

    def _doubts(self) -> list[str]:
        """Return the warnings about the fit that bear on a reference flat."""
        solution, texts = self.solution, self.solution.inputs.flat_warnings()
        if (
            solution.frame.is_mission
            and "pixel_area" not in scenario_of(solution).table.columns.model_dump()
        ):
            texts.append(NO_PIXEL_AREA)
        if failed := dict.fromkeys(check.name for _, check in solution.checks if not check.passed):
            texts.append(
                f"the fit failed some checks ({listing(failed)}), so its errors may not hold"
            )
        return texts


def _is_plausible(response: Floats) -> Bools:
    """Return a mask of the pixels whose response may go into a flat, and into its level."""
    return np.asarray((response > PLAUSIBLE[0]) & (response < PLAUSIBLE[1]))


def _floats(image: Image) -> Floats:
    """Return an image's pixels in their own precision, or in single precision if they are
    integers.
    """
    pixels = image.read()
    return np.asarray(pixels, pixels.dtype.newbyteorder("=") if pixels.dtype.kind == "f" else "f4")


def flat_targets(old: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Return the new path of each old flat: the one that is named, or its own name in a folder."""
    paths = [p for each in old for p in (sorted(each.glob("[!.]*")) if each.is_dir() else [each])]
    if not paths:
        raise InputError(f"{old[0]}: is a folder without flats; name their files")
    is_folder = output.is_dir() or not format_suffix(output)
    if len(paths) > 1 and not is_folder:
        raise InputError("several flats go into a folder; name one, as in -o new")
    targets = {path: output / path.name if is_folder else output for path in paths}
    if len(set(targets.values())) < len(paths):
        raise InputError(f"{output}: two of the flats would get one name in it; name each once")
    return targets
