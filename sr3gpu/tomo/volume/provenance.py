"""Where a volume came from, for its report."""

import contextvars
import shlex
import sys
from pathlib import Path
from typing import Any

import sr3gpu
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.volume.like_reading import reading_of

COMMAND = contextvars.ContextVar[list[str]]("command")
"""The words that started the run, if they are not the process's own."""


def provenance(scan: Scan, like: str | None) -> dict[str, Any]:
    """Of the scan as it is stored, before any binning."""
    found, reading = scan.contents, reading_of(scan)

    def frames(name: str) -> dict[str, Any] | None:
        stack = getattr(found, name)
        return stack and {"source": reading.get(name, "the scan"), "frames": stack.shape[0]}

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
        "reading": reading,
        "like": like,
        "version": sr3gpu.__version__,
        "command": shlex.join(COMMAND.get(sys.argv)),
        "folder": str(Path.cwd()),
    }
