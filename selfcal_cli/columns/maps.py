"""`table.maps`: images as columns, by their value at the place where each row falls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np

from selfcal_cli import limits
from selfcal_cli.columns.options import MapFile
from selfcal_cli.columns.windows import Window, detector_of
from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import DETECTOR, digest, matching_files
from selfcal_cli.formats.images import Image, open_images, release_pages
from selfcal_cli.model.arrays import Array, Floats
from selfcal_cli.model.frame import Frame

# Of each map's files, by what stands for {detector} in the path.
Digests = dict[str, dict[str, str]]


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps of a scenario, on its coordinate frame.

    A file that differs from the one in `digests`, which a fit recorded, is refused.
    """

    files: Mapping[str, MapFile]
    frame: Frame
    digests: Digests = field(default_factory=dict)

    def values(self, name: str, detector: int, label: str, u: Floats, v: Floats) -> Array:
        """Return a map's values at field coordinates on one of the plane's detectors.

        `label` is what the tables call that detector. u and v broadcast against each other, and the
        result is masked beyond the image.
        """
        file, image = self._image(name, label)
        window = Window.of(image, self.frame, detector)
        column, row = window.index(u, 0), window.index(v, 1)
        values = _in_use(file.pixels(image))[row, column]
        is_whole = min(row.min(initial=0), column.min(initial=0)) >= 0
        return np.ma.array(values, mask=np.ma.nomask if is_whole else (row < 0) | (column < 0))

    def _image(self, name: str, label: str) -> tuple["_OpenFile", Image]:
        """Return a map's file and image for one detector."""
        wanted, key = self.files[name], f"table.maps.{name}"
        index = int(self.frame.index(np.array([label]))[0])
        spellings = self.frame.spellings[index] if self.frame.is_mission and index >= 0 else ()
        names = list(dict.fromkeys([label, *spellings, *map(str.lower, [label, *spellings])]))
        paths = {each: Path(wanted.file.replace(DETECTOR, each)) for each in names}
        spelling = next((each for each, path in paths.items() if path.is_file()), None)
        if spelling is None:
            remedy = f"if it has moved, give its new path with --set {key}=FILE"
            raise InputError(
                f"{paths[label]}: no such file ({key}); "
                + (remedy if name in self.digests else "check the path")
            )
        status = paths[spelling].stat()
        file = _opened(paths[spelling], status.st_size, status.st_mtime_ns)
        if known := self.digests.get(name):
            expected = [known[spelling]] if spelling in known else known.values()
            if file.digest not in expected:
                raise InputError(
                    f"{paths[spelling]}: has changed since the fit, which used it as {key}; give "
                    f"the original's path with --set {key}=FILE, or fit again"
                )
        images = file.contents.science
        if wanted.extension is not None:
            extensions = [wanted.extension.replace(DETECTOR, each) for each in names]
            images = [i for i in file.contents.images if any(map(i.is_called, extensions))]
        if len(images) > 1 or DETECTOR in wanted.file:
            named = {image: detector_of(image, self._frame_with(label))[0] for image in images}
            own = self._frame_with(label).index(np.array([label]))[0]
            images = [image for image, index in named.items() if index == own] or [
                image for image, index in named.items() if index < 0 and len(named) == 1
            ]
        if len(images) != 1:
            titles = (f"{image.name},{image.version}" for image in file.contents.images)
            raise InputError(
                f"{paths[spelling]}: has no single image for the detector {label} ({key}); its "
                f"header may name another, or else set {key}.extension to one of {listing(titles)}"
            )
        return file, images[0]

    def _frame_with(self, label: str) -> Frame:
        """Return the frame, or one of this detector alone if it knows the detector by no
        such name.
        """
        is_known = self.frame.index(np.array([label]))[0] >= 0
        return self.frame if is_known else Frame.of(self.frame.plane).renamed((label,))


class _OpenFile:
    def __init__(self, path: Path) -> None:
        self.contents = open_images(path)
        self.pixels = cache(lambda image: image.read())

    @cached_property
    def digest(self) -> str:
        return digest([self.contents.path])


@lru_cache(limits.DETECTORS)  # each table needs them again; most are mapped, and not read
def _opened(path: Path, *_stamp: int) -> _OpenFile:
    return _OpenFile(path)


_last_used: list[Array] = []


def _in_use(pixels: Array) -> Array:
    """Return a map's pixels, and free those of the one before: Roman's 18 would take 1.2 GB."""
    if _last_used and _last_used[0] is not pixels:
        release_pages(_last_used[0])
    _last_used[:] = [pixels]
    return pixels


def digests_of(files: Mapping[str, MapFile]) -> Digests:
    """Return the digests of all the maps' files as they are now."""
    return {
        name: {key: digest([path]) for key, path in matching_files(wanted.file).items()}
        for name, wanted in files.items()
    }
