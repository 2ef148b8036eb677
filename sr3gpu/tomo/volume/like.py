"""An earlier run's report, applied to the same scan or to another.

Its settings become defaults, and its recipe becomes decisions that are known. Those that a keyword
overrules are made again, and so are those that describe one scan's own views and object.
"""

import functools
import hashlib
import inspect
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sr3gpu import _checks
from sr3gpu._records import from_json, to_json
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.pipeline.partitions import PARTITIONS, partition_for
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.priors import options_for
from sr3gpu.tomo.volume import like_reading
from sr3gpu.tomo.volume.like_reading import LENGTHS
from sr3gpu.tomo.volume.migration import decisions_in
from sr3gpu.tomo.volume.store import FORMAT_VERSION

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SAME_PITCH = 0.01  # the relative difference up to which λ and the image's size still hold
_SEARCHES = "auto", "pareto", "flatten"  # the values that ask for one

_CENTER, _SHIFTS = {"center", "pivot"}, {"shifts", "vertical_shifts"}
_EXTENT, _DOMAIN = {"domain", "is_truncated"}, {"domain", "size", "padded_size"}
_TILT, _OF_THE_VIEWS = {"slope", "is_rolled"}, {"air", "blank_views", "bad_views", "reference_rms"}
_SOLVE = {"prior", "nonnegative", "kappa", "use_fourier_projector", "strength"}
_OVERRULES = {
    "center": _CENTER,
    "tilt": _TILT,
    "direction": {"is_reversed"},
    "shifts": _SHIFTS,
    "outliers": _OF_THE_VIEWS,
    "method": {"domain", "padded_size", "metal", "count_weights"} | _SOLVE,
    "cone": {"partition", "domain"} | _OF_THE_VIEWS | _SOLVE,
    "bin": _DOMAIN | _OF_THE_VIEWS | _SOLVE,
    "every": _OF_THE_VIEWS | _SOLVE,
    **dict.fromkeys(["phase", "delta_beta"], {"phase"} | _OF_THE_VIEWS),
    **dict.fromkeys(["size", "pixel_size", "pad"], _DOMAIN | _SOLVE),
    **dict.fromkeys(["lam", "nonnegative", *options_for(None)], _SOLVE),
}
"""The decisions that a keyword overrules. Any other overrules that of its own name."""


class Like(NamedTuple):
    path: str | None
    known: Known
    notes: list[str]  # for the user

    @property
    def digest(self) -> str:
        text = json.dumps(to_json(self.known), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def following_like(function: _Function) -> _Function:
    """Gives the function a `Like`, and the earlier run's settings for the keywords that it was not
    given. Only here can one that was typed be told from its default."""

    @functools.wraps(function)
    def call(scan: Any, output: Any, **given: Any) -> Any:
        if (like := given.pop("like", None)) is None:
            return function(scan, output, **given)
        if (
            unknown := given.keys()
            - like_reading.KEYWORDS
            - inspect.signature(function).parameters.keys()
        ):
            raise TypeError(f"{function.__name__}() has no keyword {min(unknown)!r}")
        given = {name: value for name, value in given.items() if value is not None}
        scan, options, like = _Earlier(like).applied(scan, given)
        return function(scan, output, **options, like=like)

    return cast(_Function, call)


class _Source(NamedTuple):
    """What a report's provenance says of the scan, if it has any."""

    shape: tuple[int, ...] | None = None
    pitch: float | None = None
    source_origin: float | None = None
    reading: dict[str, Any] | None = None
    angles: dict[str, Any] | None = None


class _Earlier:
    def __init__(self, like: Any) -> None:
        is_path = isinstance(like, str | os.PathLike)
        self._name = os.fspath(like) if is_path else "the report"
        self._path = str(Path(like).expanduser().absolute()) if is_path else None
        report = _json_in(Path(self._path), self._name) if self._path else like
        if not (isinstance(report, Mapping) and {"sr3gpu", "settings"} <= report.keys()):
            raise ValueError(f"`like` takes the .json report of a run, which {self._name} is not")
        if (version := report.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"{self._name} has format version {version!r}: this reads 1 to {FORMAT_VERSION}"
            )
        self._report, self._provenance = dict(report), report.get("provenance", {})
        try:
            self._settings = from_json(Settings, report["settings"], "settings")
            source = {k: v for k, v in self._provenance.items() if k in _Source._fields}
            self._source = from_json(_Source, source, "provenance")
            self._known = decisions_in(self._report, self._settings)
            _checks.choice(self._known["partition"], "its partition", tuple(PARTITIONS))
            radians = (self._source.angles or {}).get("radians", [])
            self._sense = _sense(from_json(list[float], radians, "its angles"))
            self._lam = from_json(float | None, report["lam"], "lam")
            self._center = from_json(float, report["center"], "center")
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{self._name} is damaged, as {fault}: name another") from error

    def applied(self, source: Any, given: dict[str, Any]) -> tuple[Scan, dict[str, Any], Like]:
        """The scan, all the keywords for it, and what is known."""
        notes, whole = [f"Following the recipe in {self._name}."], source
        reading = {name: given[name] for name in like_reading.KEYWORDS if name in given}
        if not isinstance(source, Scan):
            whole, taken = like_reading.loaded(source, reading, self._provenance)
            given = {name: value for name, value in given.items() if name not in reading}
            notes += [f"It also gives {', '.join(f'`{name}`' for name in taken)}."] * bool(taken)
        options, given = self._options(whole), self._edits() | given
        changed = {name for name, value in given.items() if not _is_same(value, options.get(name))}
        scan, has_lengths = whole.binned(self._settings.bin), bool(LENGTHS & reading.keys())
        is_same = self._report.get("input") == scan.fingerprint()
        stretch = 1 if is_same else self._stretch(scan, has_lengths)
        stale = {each for name in changed for each in _OVERRULES.get(name, {name})}
        if not is_same:
            self._check_fits(whole, changed, 1 if has_lengths else stretch)
            stale |= self._of_its_scan(whole, notes)
        if has_lengths and not is_same and (stretch != 1 or "row_spacing" in reading):
            stale |= {"metal"} | _SOLVE
        were_found = self._known["shifts"] and self._settings.shifts == "auto"
        if stale >= _SHIFTS and were_found and whole.shifts is None:
            stale |= _CENTER | _TILT  # which were found with them
        if "survey_rows" in given and stale <= {"survey_rows"} | _OF_THE_VIEWS | _EXTENT:
            notes.append("`survey_rows` bears only on what is found afresh, as by `center='auto'`.")
        zoom = self._settings.bin / _checks.integer(given.get("bin", self._settings.bin), "bin", 1)
        known = _zoomed({name: self._known[name] for name in self._known.keys() - stale}, zoom)
        known["center_source"] = "from an earlier run" if "center" in known else "given"

        pixel_size, pitch = self._settings.pixel_size * stretch / zoom, scan.geometry().pitch / zoom
        options["pixel_size"] = None if math.isclose(pixel_size, pitch) else pixel_size
        options["size"] = options["size"] and max(round(options["size"] * zoom), 1)
        options |= {} if "prior" in known else self._prior_options(given, stretch)
        options |= {"phase": "auto"} if "delta_beta" in given else {}
        return whole, options | given, Like(self._path, known, notes)

    def _stretch(self, scan: Scan, has_lengths: bool) -> float:
        """The size of that binned scan's pixels over the earlier one's, as far as a report says."""
        if self._source.pitch:
            return scan.geometry().pitch / (self._source.pitch * self._settings.bin)
        if row_pitch := self._report.get("row_pitch"):
            return scan.row_pitch / row_pitch
        return 1 if has_lengths else scan.geometry().pitch / self._settings.pixel_size

    def _of_its_scan(self, other: Scan, notes: list[str]) -> set[str]:
        """The decisions that do not carry over to another."""
        found, has_shifts = _OF_THE_VIEWS | _EXTENT, _shifts_in(self._known) is not None
        if self._settings.shifts == "auto" and (has_shifts or other.shifts is not None):
            found |= _SHIFTS
            notes.append("Its shifts were those of another scan, so this one's own are used.")
        if not self._provenance:
            notes.append("It does not say how its scan was read: give any such flags again.")
        return found | ({"is_reversed"} if self._sense * _sense(other.angles) < 0 else set())

    def _options(self, whole: Scan) -> dict[str, Any]:
        """Its settings as keywords, but for which rows it made."""
        settings, factor = self._settings, self._settings.bin
        own = "first_row", "end_row", "size_may_grow", "like"
        options = {name: value for name, value in settings.stored().items() if name not in own}
        options["size"] = None if self._report["settings"].get("size_may_grow") else settings.size
        options["center"] = None if settings.center is None else settings.unbinned(settings.center)
        if rows := settings.survey_rows:
            rows_here = range(whole.slices)[rows[0] * factor : rows[1] * factor]
            options["survey_rows"] = rows_here or None
        if settings.shifts not in ("auto", "off"):  # but a digest of those that were given
            shifts = _shifts_in(self._known)
            options["shifts"] = "off" if shifts is None else factor * shifts
        return options

    def _edits(self) -> dict[str, float]:
        """A centre or a λ that has been changed at the top of the report counts as given."""
        prior, center = self._known.get("prior"), self._settings.unbinned(self._known["center"])
        edits = {} if math.isclose(self._center, center) else {"center": self._center}
        return edits | ({"lam": self._lam} if prior and self._lam not in (None, prior.lam) else {})

    def _prior_options(self, given: dict[str, Any], stretch: float) -> dict[str, Any]:
        """The keywords that ask for its prior again, for those that the user has not changed."""
        report, kinds = self._report, options_for(None)
        if given.get("method", self._settings.method) == "fbp":
            return dict.fromkeys(kinds, "auto")
        if self._lam is None:
            return {}
        found = {name: report.get(name, off) for name, off in kinds.items()}
        found |= {name: "on" if on else "off" for name, on in found.items() if isinstance(on, bool)}
        is_tried = any(given.get(name) == "auto" for name in kinds)  # which takes a search for λ
        lam = "auto" if is_tried else self._lam * stretch
        return found | {"lam": lam, "nonnegative": bool(report.get("nonnegative"))}

    def _check_fits(self, whole: Scan, changed: set[str], stretch: float) -> None:
        def refuse(fault: str, advice: str = "drop `like`") -> None:
            raise ValueError(
                f"the recipe in {self._name} does not fit {whole.name}, as {fault}: name another "
                f"report, or {advice}"
            )

        (views, rows, columns), settings, known = whole.shape, self._settings, self._known
        _, its_rows, its_columns = self._source.shape or whole.shape
        if not self._source.shape and self._report["settings"].get("size_may_grow"):
            its_columns = settings.size * settings.bin + columns % settings.bin
        if its_columns != columns:
            refuse(f"it is for {its_columns} columns, and this has {columns}")
        if not -1 < self._center < columns and "center" not in changed and not self._source.shape:
            refuse(f"its centre, {self._center:g}, is off the detector")
        if its_rows != rows and (known["slope"] or known["partition"] != "rows"):
            refuse(f"its geometry is for {its_rows} rows, and this has {rows}")
        distances = self._source.source_origin, whole.contents.source_origin
        beams = ["a fan or a cone" if distance else "a parallel beam" for distance in distances]
        if self._source.shape and beams[0] != beams[1]:
            refuse("it is for {}, and this is {}".format(*beams))
        if abs(stretch - 1) > _SAME_PITCH:
            refuse(f"this scan's pixels are {stretch:.3g} times as large", "give its `spacing`")
        kind = partition_for(whole.binned(settings.bin), settings, {}).kind
        if kind != known["partition"] and "cone" not in changed:
            refuse("the rays of only one of the two cross slices", "add `cone='auto'`")
        count = views if (shifts := _shifts_in(known)) is None else len(shifts)
        if count != views and "shifts" not in changed and whole.shifts is None:
            refuse(f"it has shifts for {count} views, and this has {views}", "add `shifts='auto'`")


def _json_in(path: Path, name: str) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"`like` {name} is no file: name the .json report of a run")
    with path.open("rb") as stream:
        # A scan or a volume may be named by mistake, and be too large to read.
        is_json = b"{" in stream.read(16)
    try:
        return json.loads(path.read_bytes()) if is_json else None
    except ValueError as error:
        raise ValueError(
            f"`like` takes the .json report of a run, and {name} is no JSON: {error}"
        ) from None


def _shifts_in(known: Known) -> np.ndarray | None:
    """(view, 2)."""
    across, along = known["shifts"], known["vertical_shifts"]
    zeros = [0.0] * len(across or along or ())
    return np.transpose([across or zeros, along or zeros]) if zeros else None


def _sense(angles: Any) -> float:
    """In which they mostly run, or 0."""
    return float(np.sign(np.sign(np.diff(angles)).sum()))


def _is_same(given: Any, earlier: Any) -> bool:
    is_plain = all(isinstance(each, str | int | float) for each in (given, earlier))
    return is_plain and given == earlier and given not in _SEARCHES


def _zoomed(known: Known, zoom: float) -> Known:
    """For pixels that are binned so many times less."""
    if zoom == 1:
        return known
    places = {name: (known[name] + 0.5) * zoom - 0.5 for name in _CENTER & known.keys()}
    shifts = {name: tuple(zoom * s for s in known[name]) for name in _SHIFTS if known.get(name)}
    return known | places | shifts | ({"phase": zoom * known["phase"]} if "phase" in known else {})
