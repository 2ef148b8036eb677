"""A folder with a file for each frame."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import Frames, ScanError
from sr3gpu.tomo.io.readers.images import ImageFile
from sr3gpu.tomo.io.readers.tiff import TiffFile

_KINDS = {".tif": "tiff", ".tiff": "tiff", ".edf": "edf"} | dict.fromkeys(
    [".fits", ".fit", ".fts"], "fits"
)
_FLAT = re.compile(r"(^|[^a-z])(flat|white|bright|open.?beam|(ob|ff|ref(hst)?)([^a-z]|$))")
_DARK = re.compile(r"(^|[^a-z])(dark|(df|dc)([^a-z]|$))")
_AFTERWARDS = re.compile(r"(^|[^a-z])(after|post|end|final)")


def _frames_of(path: Path) -> Frames:
    if (kind := _KINDS[path.suffix.lower()]) == "tiff":
        return TiffFile(path, is_frame=True, alone=True)
    return ImageFile(path, kind, is_frame=True)


class Series(Frames):
    """The frames of several files, one after another."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._first = paths, _frames_of(paths[0])
        self.shape = (len(paths) * self._first.shape[0], *self._first.shape[1:])
        self.dtype = self._first.dtype

    @property
    def rows_per_chunk(self) -> int:
        return self._first.rows_per_chunk

    def read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        files, within = np.divmod(frames, self._first.shape[0])
        parts = []
        for number in np.unique(files):
            if (file := _frames_of(self._paths[number])).shape != self._first.shape:
                raise ScanError(
                    f"{self._paths[number]} has shape {file.shape}, unlike {self._paths[0].name} "
                    f"with {self._first.shape}: move it out of the folder"
                )
            parts.append(file.read(within[files == number], rows))
        return np.concatenate(parts)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """The image files among `paths`, with 9 before 10 and hidden ones left out."""
    images = [p for p in paths if p.suffix.lower() in _KINDS and not p.name.startswith(".")]
    return natsorted(images, key=lambda path: str(path.with_suffix("")), alg=_order(images))


def _order(paths: list[Path]) -> int:
    """Numbers may be angles. A dash is a minus sign if only some of the names have it."""
    signed = len({len(re.findall(r"-\d", path.stem)) for path in paths}) > 1
    return ns.IGNORECASE | ns.FLOAT | ns.NOEXP | (ns.SIGNED if signed else 0)


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [re.findall(r"\d+(?:\.\d+)?", path.stem) for path in paths]
    if len(paths) > 3 and all(found and found[-1].isdigit() for found in numbers):
        steps = np.abs(np.diff([int(found[-1]) for found in numbers]))
        if np.median(steps) == 1 and (gaps := np.flatnonzero(steps > 1)).size:
            _checks.warn(
                f"files are missing after {paths[gaps[0]].name}: "
                "make sure that the angles allow for that"
            )


def flat_times(paths: list[Path], flats: Frames, views: int) -> np.ndarray | None:
    """For flats of which some are named as coming after the scan."""
    late = np.array([bool(_AFTERWARDS.search(f"{p.parent.name}/{p.stem}".lower())) for p in paths])
    if late.all() or not late.any():
        return None
    return np.repeat(np.where(late, views - 0.5, -0.5), flats.shape[0] // len(paths))


def read(folder: Path, given: dict[str, list[Path]]) -> Contents:
    """Projections, flats and darks, told apart by name, in a folder and its subfolders.

    Flats or darks that have been `given` are not looked for.
    """
    taken = {path.resolve() for paths in given.values() for path in paths}
    rules = {name: rule for name, rule in [("darks", _DARK), ("flats", _FLAT)] if name not in given}
    found = in_natural_order(itertools.chain(folder.glob("*"), folder.glob("*/*")))
    found = [path for path in found if path.resolve() not in taken]
    # Other formats beside a series of TIFF files are more likely to be its masks or exports.
    if len(tiffs := [path for path in found if _KINDS[path.suffix.lower()] == "tiff"]) > 1:
        found = tiffs
    groups: dict[str, list[Path]] = defaultdict(list)
    for path in found:
        if not (name := str(path.relative_to(folder).with_suffix("")).lower()).startswith("."):
            # Frames of one series differ only in their numbers.
            pattern = re.sub(r"-?\d+([.,]\d+)?", "#", name)
            groups[next((role for role in rules if rules[role].search(name)), pattern)].append(path)
    flats, darks = groups.pop("flats", []), groups.pop("darks", [])
    series = sorted(groups.items(), key=lambda item: -len(item[1]))
    if not series:
        raise ScanError(
            f"{folder} holds no TIFF, FITS or EDF projections: name the folder that does, "
            "or name the flats and darks with `flats` and `darks`"
        )
    if (len(series) > 1 and len(series[1][1]) > 1) or len(series[0][1]) == 1 < len(series):
        raise ScanError(
            f"{folder} holds several series of files ({series[0][0]} and {series[1][0]}): "
            "name the others with `flats` and `darks`, or move them out"
        )
    projections = in_natural_order(series[0][1])
    _warn_of_gaps(projections)
    kind = _KINDS[projections[0].suffix.lower()].upper()
    contents = Contents(f"{kind} folder", Series(projections), [*projections, *flats, *darks])
    contents.flats, contents.darks = (Series(paths) if paths else None for paths in (flats, darks))
    if contents.flats:
        contents.flat_times = flat_times(flats, contents.flats, contents.projections.shape[0])
    contents.notes.append(
        f"projections {projections[0].name} to {projections[-1].name}, in natural order"
    )
    contents.notes += [
        f"left out {paths[0].name}, which is of no series" for _, paths in series[1:]
    ]
    return contents
