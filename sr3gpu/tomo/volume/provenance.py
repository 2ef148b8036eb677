"""Where a volume came from, for its report."""

import contextvars
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np

import sr3gpu
from sr3gpu import _checks
from sr3gpu.backends import to_host
from sr3gpu.tomo.io import Scan, load

COMMAND = contextvars.ContextVar[list[str]]("command")
"""The words that started the run, if they are not the process's own."""
FILES = "angles", "vectors", "flats", "darks"


def provenance(scan: Scan, like: str | None) -> dict[str, Any]:
    """Of the scan as it is stored, before any binning."""
    found, defaults = scan.contents, load.__kwdefaults__ or {}
    given = {name: _stored(name, value) for name, value in found.given.items()}

    def source(name: str) -> Any:
        return given.get(name) or "the scan"

    def frames(name: str) -> dict[str, Any] | None:
        return (stack := getattr(found, name)) and {
            "source": source(name),
            "frames": stack.shape[0],
        }

    assert scan.angles is not None
    return {
        "input": scan.path and str(scan.path),
        "format": found.format,
        "shape": list(scan.shape),
        "flats": frames("flats"),
        "darks": frames("darks"),
        "angles": {"source": found.angles and found.angles.source, "radians": scan.angles.tolist()},
        **{name: getattr(found, name) for name in ("source_origin", "source_detector", "spacing")},
        "row_spacing": found.spacing and found.aspect * found.spacing,
        "pitch": scan.geometry().pitch,
        "unit": found.unit,
        "reading": {name: value for name, value in given.items() if value != defaults[name]},
        "like": like,
        "version": sr3gpu.__version__,
        "command": shlex.join(COMMAND.get(sys.argv)),
        "folder": str(Path.cwd()),
    }


def _stored(name: str, value: Any) -> Any:
    """A keyword of `load` as JSON. A path is made to hold from any folder."""
    if isinstance(value, str | os.PathLike):
        path = Path(text := os.fspath(value)).expanduser()
        is_path = name in FILES and text and (path.exists() or re.search(r"[*?[]", text))
        return {"path": str(path.absolute())} if is_path else text
    if name in FILES and value is not None:
        is_small = name in ("angles", "vectors")
        return {"array": to_host(_checks.real_array(value, name)).tolist() if is_small else None}
    return value if value is None else np.asarray(value).item()
