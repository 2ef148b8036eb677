"""An earlier run's report, applied to the same scan or to another.

Its settings become defaults, and its recipe becomes decisions that are known. Those that a keyword
overrules are made again, and so are those that describe one scan's own views.
"""

import functools
import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sr3gpu import _checks
from sr3gpu._records import to_json
from sr3gpu.tomo.geometry import Domain, Grid
from sr3gpu.tomo.io import Scan, load
from sr3gpu.tomo.pipeline.recipe import Known
from sr3gpu.tomo.priors import options_for
from sr3gpu.tomo.volume.migration import DEFAULTS, decisions_in
from sr3gpu.tomo.volume.store import FORMAT_VERSION

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SAME_PITCH = 0.01  # the relative difference up to which λ and the image's size still hold

_CENTER, _SHIFTS = {"center", "pivot"}, {"shifts", "vertical_shifts"}
_TILT, _OF_THE_VIEWS = {"slope", "is_rolled"}, {"air", "blank_views", "bad_views", "reference_rms"}
_SOLVE = {"prior", "nonnegative", "kappa", "use_fourier_projector", "strength"}
_OVERRULES = {
    "center": _CENTER,
    "tilt": _TILT,
    "direction": {"is_reversed"},
    "shifts": _SHIFTS,
    "outliers": _OF_THE_VIEWS,
    **dict.fromkeys(["phase", "delta_beta"], {"phase"} | _OF_THE_VIEWS),
    **dict.fromkeys(["size", "pixel_size", "pad"], {"domain"} | _SOLVE),
    **dict.fromkeys(["lam", "nonnegative", *options_for(None)], _SOLVE),
    **dict.fromkeys(["every", "bin"], _OF_THE_VIEWS | _SOLVE),
    "method": {"domain", "metal", "count_weights"} | _SOLVE,
    "cone": {"partition", "domain"} | _OF_THE_VIEWS | _SOLVE,
}
"""The decisions that a keyword overrules. Any other overrules that of its own name."""
_LENGTHS = {"spacing", "row_spacing", "source_origin", "source_detector"}
_SETUP = _LENGTHS | {"angles", "angle_unit", "center_row", "laminography"}


class Like(NamedTuple):
    name: str | None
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
        given = {name: value for name, value in given.items() if value is not None}
        earlier = _Earlier(like)
        try:
            scan, options, found = earlier.applied(scan, given)
        except (KeyError, IndexError, AttributeError) as error:
            raise ValueError(
                f"{earlier.name} is damaged, at {error}: name another report"
            ) from error
        return function(scan, output, **options, like=found)

    return cast(_Function, call)


class _Earlier:
    def __init__(self, like: Any) -> None:
        self._path, self.name, report = None, "the report", like
        if isinstance(like, str | os.PathLike):
            path = Path(like).expanduser().absolute()
            self._path, self.name = str(path), os.fspath(like)
            if not path.is_file():
                raise FileNotFoundError(f"`like` {self.name} is no file: name a run's .json report")
            try:
                report = json.loads(path.read_bytes())
            except ValueError:
                report = None
        is_report = isinstance(report, Mapping) and isinstance(report.get("settings"), Mapping)
        if not (is_report and "sr3gpu" in report):
            raise ValueError(f"`like` takes the .json report of a run, which {self.name} is not")
        if (version := report.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"{self.name} has format version {version}: use a newer sr3gpu")
        self._report, self._settings = dict(report), DEFAULTS | dict(report["settings"])
        self._source, self._notes = (
            report.get("provenance", {}),
            [f"Following the recipe in {self.name}."],
        )

    def applied(self, source: Any, given: dict[str, Any]) -> tuple[Scan, dict[str, Any], Like]:
        reading = {name: given[name] for name in load.__kwdefaults__ or {} if name in given}
        whole = source if isinstance(source, Scan) else self._loaded(source, reading)
        if whole is not source:
            given = {name: value for name, value in given.items() if name not in reading}
        old_bin = self._settings["bin"]
        scan = whole.binned(old_bin)
        try:
            known = decisions_in(self._report, scan)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.name} is damaged, as {error}: name another report") from error
        options = self._options(whole, known)
        changed = {name for name, value in given.items() if not _is_same(value, options.get(name))}
        stretch = whole.geometry().pitch / self._source.get("pitch", whole.geometry().pitch)
        self._check_fits(whole, known, changed, 1 if _LENGTHS & reading.keys() else stretch)

        stale = {each for name in changed for each in _OVERRULES.get(name, {name})}
        if self._report["input"] != scan.fingerprint():
            stale |= _OF_THE_VIEWS
            if self._settings["shifts"] == "auto" and (
                whole.shifts is not None or _has_shifts(known)
            ):
                stale |= _SHIFTS
                self._notes.append(
                    "Its shifts were those of another scan, so this one's own are used."
                )
        if (
            stale >= _SHIFTS and known["shifts"] and whole.shifts is None
        ):  # they were found together
            stale |= _CENTER | _TILT
        if _LENGTHS & reading.keys() and (stretch != 1 or "row_spacing" in reading):
            stale |= {"metal"} | _SOLVE
        zoom = old_bin / _checks.integer(given.get("bin", old_bin), "bin", 1)
        known = _rescaled({name: known[name] for name in known.keys() - stale}, zoom)
        known["center_source"] = "from an earlier run" if "center" in known else "given"

        options["size"] = options["size"] and max(round(options["size"] * zoom), 1)
        pixel_size, pitch = options["pixel_size"] * stretch / zoom, scan.geometry().pitch / zoom
        options["pixel_size"] = None if math.isclose(pixel_size, pitch) else pixel_size
        if domain := known.get("domain"):
            saved = Grid((scan.slices, domain.size, domain.size), options["pixel_size"] or pitch)
            slices = domain.slices if domain.beyond else None
            known["domain"] = Domain.around(saved, domain.corner[-1], slices)
        if "air" not in known and not self._report["air_corrected"]:
            options["air"] = "off"
        if "prior" not in known:
            options |= self._prior_options(given, stretch)
        if "delta_beta" in given:
            del options["phase"]
        return whole, options | given, Like(self._path, known, self._notes)

    def _loaded(self, source: Any, reading: dict[str, Any]) -> Scan:
        """As the earlier scan was read, unless the user says otherwise."""
        replaced = {*reading} | (_SETUP if "vectors" in reading else set())
        replaced |= {"vectors"} if _SETUP & reading.keys() else set()
        replaced |= {"angle_unit"} if "angles" in reading else set()
        stored = {k: v for k, v in self._source.get("reading", {}).items() if k not in replaced}
        taken: dict[str, Any] = {
            name: value.get("path", value.get("array")) if isinstance(value, dict) else value
            for name, value in stored.items()
        }
        if "path" in _entry(stored, "angles") and not Path(taken["angles"]).exists():
            taken |= {"angles": self._source["angles"]["radians"], "angle_unit": "radians"}
        fields = [name for name in ("flats", "darks") if _entry(stored, name)]
        is_same_file = isinstance(source, str | os.PathLike) and self._source.get("input") == str(
            Path(source).expanduser().absolute()
        )
        if fields and not is_same_file:  # another scan's own come first
            own = load(source, **{k: v for k, v in taken.items() if k not in fields} | reading)
            taken = {
                k: v for k, v in taken.items() if k not in fields or not getattr(own.contents, k)
            }
        for name in (name for name in fields if name in taken and taken[name] is None):
            raise ValueError(f"the `{name}` of {self.name} were an array: give them again")
        if taken:
            self._notes.append(f"It also gives {', '.join(f'`{name}`' for name in taken)}.")
        return load(source, **taken | reading)

    def _options(self, whole: Scan, known: Known) -> dict[str, Any]:
        """Its settings as keywords, but for which rows it made."""
        stored, factor = self._settings, self._settings["bin"]
        own = {"size_may_grow", "like", "given_shifts"}
        options = {name: stored[name] for name in (*DEFAULTS, "pixel_size") if name not in own}
        options["size"] = None if self._report["settings"].get("size_may_grow") else stored["size"]
        if stored["center"] is not None:
            options["center"] = (stored["center"] + 0.5) * factor - 0.5
        if rows := stored["survey_rows"]:
            fits = rows[1] <= whole.binned(factor).slices
            options["survey_rows"] = (
                range(rows[0] * factor, min(rows[1] * factor, whole.slices)) if fits else None
            )
        if stored["shifts"] not in ("auto", "off"):  # but a digest of those that were given
            both = [
                known[name] or [0] * len(known["shifts"] or known["vertical_shifts"] or ())
                for name in sorted(_SHIFTS)
            ]
            options["shifts"] = factor * np.transpose(both) if _has_shifts(known) else "off"
        return options

    def _prior_options(self, given: dict[str, Any], stretch: float) -> dict[str, Any]:
        """The keywords that ask for its prior again, with whatever the user has changed."""
        report, kinds = self._report, options_for(None)
        if given.get("method", self._settings["method"]) == "fbp":
            return dict.fromkeys(kinds, "auto")
        if report["lam"] is None:
            return {}
        found = {name: report.get(name, off) for name, off in kinds.items()}
        found |= {name: "on" if on else "off" for name, on in found.items() if isinstance(on, bool)}
        is_tried = any(
            given.get(name) == "auto" for name in kinds
        )  # which goes with a search for λ
        lam = {} if is_tried else {"lam": report["lam"] * stretch}
        return found | lam | {"nonnegative": report["nonnegative"]}

    def _check_fits(self, whole: Scan, known: Known, changed: set[str], stretch: float) -> None:
        def refuse(fault: str, advice: str = "drop `like`") -> None:
            raise ValueError(
                f"the recipe in {self.name} does not fit {whole.name}, as {fault}: name another "
                f"report, or {advice}"
            )

        (views, rows, columns), factor = whole.shape, self._settings["bin"]
        _, its_rows, its_columns = self._source.get("shape", whole.shape)
        if not self._source and self._report["settings"].get("size_may_grow"):
            its_columns = self._settings["size"] * factor + columns % factor
        if its_columns != columns or not -1 < known["center"] < columns / factor:
            refuse(
                f"it is for {its_columns} columns with the axis on {self._report['center']:.6g}, "
                f"and this has {columns}"
            )
        if its_rows != rows and (known["slope"] or known["partition"] != "rows"):
            refuse(f"its geometry is for {its_rows} rows, and this has {rows}")
        beams = [
            "a parallel beam" if found is None else "a fan or a cone"
            for found in (self._source.get("source_origin"), whole.contents.source_origin)
        ]
        if self._source and beams[0] != beams[1]:
            refuse("it is for {}, and this is {}".format(*beams))
        if abs(stretch - 1) > _SAME_PITCH:
            refuse(
                f"this scan's pixels are {stretch:.3g} times as large, which calls for another λ"
            )
        count = len(known["shifts"] or known["vertical_shifts"] or range(views))
        if count != views and "shifts" not in changed and whole.shifts is None:
            refuse(f"it has shifts for {count} views, and this has {views}", "add `shifts='auto'`")


def _entry(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """That of a file or an array, which is empty for anything else."""
    return stored[name] if isinstance(stored.get(name), dict) else {}


def _has_shifts(known: Known) -> bool:
    return bool(known["shifts"] or known["vertical_shifts"])


def _is_same(given: Any, earlier: Any) -> bool:
    """A rule never is, as it asks for a new search."""
    is_plain = all(isinstance(each, str | int | float) for each in (given, earlier))
    return is_plain and given == earlier and given not in ("auto", "pareto", "flatten")


def _rescaled(known: Known, zoom: float) -> Known:
    """For pixels that are binned so many times less."""
    if zoom == 1:
        return known
    known = {name: value for name, value in known.items() if name != "domain"}
    known |= {name: (known[name] + 0.5) * zoom - 0.5 for name in _CENTER & known.keys()}
    known |= {
        name: tuple(zoom * each for each in known[name]) for name in _SHIFTS if known.get(name)
    }
    return known | ({"phase": zoom * known["phase"]} if "phase" in known else {})
