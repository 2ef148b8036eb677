"""What a reader finds in a file."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.frames import Frames


@dataclass
class Angles:
    values: np.ndarray
    unit: str | None  # "degrees" or "radians", if the source says
    source: str


@dataclass
class Contents:
    format: str
    projections: Frames
    files: list[Path]  # all that the scan is read from
    angles: Angles | None = None
    flats: Frames | None = None
    darks: Frames | None = None
    values: str | None = None  # "counts" or "line-integrals", if the format says
    spacing: float | None = None
    unit: str | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    notes: list[str] = field(default_factory=list)
    options: tuple[object, ...] = ()  # what the user said about how to read it


def angle_unit(text: str) -> str | None:
    """The unit that an attribute or a header names."""
    words = re.findall(r"[a-z]+|°", text.lower())
    if {"deg", "degs", "degree", "degrees", "°"} & set(words):
        return "degrees"
    return "radians" if {"rad", "rads", "radian", "radians"} & set(words) else None
