"""A folder with a file for each frame."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from natsort import natsorted, ns

from sr3gpu import _checks
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import Frames, ScanError
from sr3gpu.tomo.io.readers import numbering, sidecars
from sr3gpu.tomo.io.readers.images import ImageFile
from sr3gpu.tomo.io.readers.tiff import TiffFile

_KINDS = {".tif": "tiff", ".tiff": "tiff", ".edf": "edf"}
_KINDS |= dict.fromkeys([".fits", ".fit", ".fts"], "fits")
_FLAT = re.compile(r"(^|[^a-z])(flat|white|bright|open.?beam|(ob|ff|ref(hst)?)([^a-z]|$))")
_DARK = re.compile(r"(^|[^a-z])(dark|(df|dc)([^a-z]|$))")
_AFTERWARDS = re.compile(r"(^|[^a-z])(after|post|end|final)")
# The words of which the name of a flat or a dark is made, if it does not name the sample.
_OF_A_CALIBRATION = re.compile(
    r"(flat|white|bright|dark|open|ob|ff|ref|refhst|df|dc)?"
    r"(field|beam|current|image|img|frame|before|after|pre|post|start|end|final)?s?"
)
_PART = re.compile(r"(.*~\d\d)\d{4,}")  # as a SkyScan names the frames of a tall sample
_OUTNUMBER = 2  # the factor by which projections must, where names cannot tell them from flats

Rules = dict[str, re.Pattern[str]]


class Request(NamedTuple):
    """Which of a folder's scans is meant."""

    sidecar: Path | None = None  # the scanner's file, if that was given as the scan
    matches: tuple[Path, ...] = ()  # of a pattern, if that was
    needs_setup: bool = True  # or else the user has given all of the geometry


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
    """Numbers may be angles."""
    signed = numbering.are_signed([path.stem for path in paths])
    return ns.IGNORECASE | ns.FLOAT | ns.NOEXP | (ns.SIGNED if signed else 0)


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [re.findall(r"\d+(?:\.\d+)?", path.stem) for path in paths]
    if len(paths) > 3 and all(found and found[-1].isdigit() for found in numbers):
        counted = [(int(found[-1]), path) for found, path in zip(numbers, paths, strict=True)]
        if len(dict(counted)) == len(paths):  # so they number the frames, whatever comes first
            counted.sort()
        steps = np.abs(np.diff([number for number, _ in counted]))
        if np.median(steps) == 1 and (gaps := np.flatnonzero(steps > 1)).size:
            _checks.warn(
                f"files are missing after {counted[gaps[0]][1].name}: "
                "make sure that the angles allow for that"
            )


def flat_times(paths: list[Path], flats: Frames, views: int) -> np.ndarray | None:
    """For flats of which some are named as coming after the scan."""
    late = np.array([bool(_AFTERWARDS.search(f"{p.parent.name}/{p.stem}".lower())) for p in paths])
    if late.all() or not late.any():
        return None
    return np.repeat(np.where(late, views - 0.5, -0.5), flats.shape[0] // len(paths))


def read(folder: Path, given: dict[str, list[Path]], request: Request) -> Contents:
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
    matches = [path for path in request.matches if path.resolve() not in taken]
    names = {path: path.relative_to(folder).with_suffix("").as_posix() for path in found + matches}
    names = {path: name.lower() for path, name in names.items() if not name.startswith(".")}

    files = sidecars.within(folder) or sidecars.within(*(path.parent for path in names))
    owned = {file: frames for file in files if (frames := sidecars.frames_of(file, [*names]))}
    if request.sidecar in owned:
        projections = owned[request.sidecar]
    else:
        choices = {path: names[path] for path in matches or names if path in names}
        projections = _projections(folder, choices, owned, rules, request)
    projections = in_natural_order(projections)
    _warn_of_gaps(projections)

    own = [file for file, frames in owned.items() if not set(frames).isdisjoint(projections)]
    files = sidecars.within(folder, projections[0].parent)
    if len(own) < len(owned):
        files = own or [file for file in files if file not in owned]
    files = [request.sidecar] if request.sidecar else files

    applied = {_pattern(name.lower()) for f in files for name in sidecars.applied_calibrations(f)}
    rest = dict(names)
    for path in projections:
        del rest[path]
    spent = {path for path in rest if _pattern(path.stem.lower()) in applied}.union(*owned.values())
    roles = _calibrations(names[projections[0]], rest, spent, rules, bool(matches))
    flats, darks = ([path for path in roles if roles[path] == role] for role in ("flats", "darks"))
    kind = _KINDS[projections[0].suffix.lower()].upper()
    contents = Contents(f"{kind} folder", Series(projections), [*projections, *flats, *darks])
    contents.flats, contents.darks = (Series(paths) if paths else None for paths in (flats, darks))
    if contents.flats:
        contents.flat_times = flat_times(flats, contents.flats, contents.projections.shape[0])
    contents.sidecars = files
    if len(projections) == contents.projections.shape[0]:
        contents.frame_names = [names[path] for path in projections]
    first, last = projections[0].name, projections[-1].name
    contents.notes.append(f"projections {first} to {last}, in natural order")
    contents.notes += [
        f"left out {paths[0].name}"
        + (f" and {len(paths) - 1} like it" if paths[1:] else ", which is of no series")
        for paths in _series({path: rest[path] for path in rest if path not in roles}).values()
    ]
    return contents


def _pattern(name: str) -> str:
    return re.sub(r"-?\d+([.,]\d+)?", "#", name)


def _series(names: dict[Path, str]) -> dict[str, list[Path]]:
    """Files whose names differ only in their numbers, from the most to the fewest."""
    groups: dict[str, list[Path]] = defaultdict(list)
    for path, name in names.items():
        groups[_pattern(name)].append(path)
    return dict(sorted(groups.items(), key=lambda item: -len(item[1])))


def _projections(
    folder: Path,
    names: dict[Path, str],
    owned: dict[Path, list[Path]],
    rules: Rules,
    request: Request,
) -> list[Path]:
    """The frames of the only scan among these files."""
    scans: dict[Path, Path] = {}  # a scanner's file for each first frame
    for file, frames in owned.items():
        if not names.keys().isdisjoint(frames):
            scans.setdefault(frames[0], file)
    if len(scans) == 1:
        return [path for path in owned[next(iter(scans.values()))] if path in names]
    parts = sorted({match[1] for path in names if (match := _PART.fullmatch(path.stem))})
    if request.needs_setup and (scans or (len(parts) > 1 and sidecars.within(folder))):
        what = "one scan in parts" if len(parts) > 1 else "several scans"
        advice = f"a quoted pattern for one of them, such as {folder / parts[0]}*"
        advice = (
            f"the scanner's file for one of them, such as {min(scans.values())}"
            if scans
            else advice
        )
        listed = parts if len(parts) > 1 else sorted(file.stem for file in scans.values())
        raise ScanError(f"{folder} holds {what} ({', '.join(listed)}): give {advice}")
    if len(series := _series(names)) == 1 and request.matches:  # whatever they are called
        return list(names)
    return _only_series(folder, series, rules)


def _only_series(folder: Path, series: dict[str, list[Path]], rules: Rules) -> list[Path]:
    marks = {name: sum(len(rule.findall(name)) for rule in rules.values()) for name in series}
    choices, margin = [name for name in series if not marks[name]], None
    # With no other projections in sight, a word such as "flat" is part of the sample's name.
    named = [n for n in series if marks[n] and series[n][1:] and not _is_generic(_words(n))]
    if named and all(Series(series[name]).shape[0] == 1 for name in choices):
        fewest = min(marks[name] for name in named)
        choices, margin = [name for name in named if marks[name] == fewest], _OUTNUMBER
    if not choices:
        if zeiss := sorted(folder.glob("*.txrm")):
            raise ScanError(f"{folder} holds Zeiss files: give one of them, such as {zeiss[0]}")
        raise ScanError(
            f"{folder} holds no TIFF, FITS or EDF projections: name the folder that does, "
            "or name the flats and darks with `flats` and `darks`"
        )
    most, second, *_ = (*(len(series[name]) for name in choices), 0)
    if most < margin * second if margin else second > 1 or most == second:
        raise ScanError(
            f"{folder} holds several series of files ({choices[0]} and {choices[1]}): name the "
            "others with `flats` and `darks`, or give a quoted pattern of the projections"
        )
    return series[choices[0]]


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", name)


def _is_generic(words: Iterable[str]) -> bool:
    return all(map(_OF_A_CALIBRATION.fullmatch, words))


def _calibrations(
    sample: str, names: dict[Path, str], spent: set[Path], rules: Rules, wary: bool
) -> dict[Path, str]:
    """Which files are "flats" and "darks" for the projections, of which `sample` names one.

    If `wary`, the folder may hold other samples, so a name must hold no word that could be theirs.
    """

    def role_in(text: str) -> str | None:
        return next((role for role, rule in rules.items() if rule.search(text)), None)

    def role_of(name: str) -> str | None:
        parts = [Counter(_words(part)) for part in name.split("/")]
        own = [word for part in parts for word in part - of_sample]
        shared = [word for part in parts for word in part & of_sample]
        if wary and not _is_generic(own):
            return None
        if not role_in(sample):
            return role_in(name)
        return role_in(" ".join(own)) or (role_in(name) if _is_generic(shared) else None)

    def kinship(name: str, other: str) -> int:
        pairs = zip(*(re.findall(r"[a-z]+|\d+", text) for text in (name, other)), strict=False)
        return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))

    of_sample = Counter[str]()
    for part in sample.split("/"):
        of_sample |= Counter(_words(part))
    roles = {path: role for path in names if path not in spent and (role := role_of(names[path]))}
    # Where samples share a folder, a flat goes with the one whose name starts most like its own.
    rivals = _series({path: name for path, name in names.items() if path not in roles}).values()
    others = {re.sub(r"\d+$", "", names[path]) for paths in rivals if paths[1:] for path in paths}
    return {
        path: role
        for path, role in roles.items()
        if all(kinship(names[path], other) <= kinship(names[path], sample) for other in others)
    }
