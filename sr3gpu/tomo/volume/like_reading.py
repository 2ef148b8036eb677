"""How a scan was read, for a later run with `like` to read one in the same way."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from sr3gpu import _checks
from sr3gpu.backends import to_host
from sr3gpu.tomo.io import Scan, load

KEYWORDS: dict[str, Any] = load.__kwdefaults__ or {}  # with their defaults
LENGTHS = {"spacing", "row_spacing", "source_origin", "source_detector"}
_SETUP = LENGTHS | {"angles", "angle_unit", "center_row", "laminography"}  # that vectors replace
_TABLES, _FIELDS = ("angles", "vectors"), ("flats", "darks")


def reading_of(scan: Scan) -> dict[str, Any]:
    """The keywords that `load` was given, as JSON."""
    given = {name: _stored(name, value) for name, value in scan.contents.given.items()}
    return {name: value for name, value in given.items() if value != KEYWORDS[name]}


def _stored(name: str, value: Any) -> Any:
    """A path is made to hold from any folder. An array of frames is too large to keep."""
    if value is None or name not in _TABLES + _FIELDS:
        return np.asarray(value).item()
    if not isinstance(value, str | os.PathLike):
        is_kept = name in _TABLES
        return {"array": to_host(_checks.real_array(value, name)).tolist() if is_kept else None}
    path = Path(text := os.fspath(value)).expanduser()
    is_path = text and (path.exists() or re.search(r"[*?[]", text))
    return {"path": str(path.absolute())} if is_path else text


def loaded(source: Any, given: dict[str, Any], earlier: dict[str, Any]) -> tuple[Scan, list[str]]:
    """The scan, and the keywords that were taken from the `earlier` provenance."""
    replaced = {*given, *(_SETUP if "vectors" in given else ())}
    replaced |= {"vectors"} if _SETUP & given.keys() else set()
    replaced |= {"angle_unit"} if "angles" in given else set()
    stored = {k: v for k, v in earlier.get("reading", {}).items() if k not in replaced}
    outside: dict[str, Any] = {k: v for k, v in stored.items() if isinstance(v, dict)}
    taken = stored | {name: each.get("path", each.get("array")) for name, each in outside.items()}
    if "path" in outside.get("angles", ()) and not Path(taken["angles"]).exists():
        taken["angles"] = earlier["angles"]["radians"]
        taken.pop("angle_unit", None)

    fields = [name for name in _FIELDS if name in outside]
    is_path = isinstance(source, str | os.PathLike)
    if fields and not (is_path and str(Path(source).expanduser().absolute()) == earlier["input"]):
        # Another scan's own come first.
        own = load(source, **{k: v for k, v in taken.items() if k not in fields} | given).contents
        taken = {k: v for k, v in taken.items() if not (k in fields and getattr(own, k))}
    if lost := [name for name in fields if taken.get(name, "") is None]:
        raise ValueError(f"the earlier run's `{lost[0]}` were an array: give them again")
    return load(source, **taken | given), list(taken)
