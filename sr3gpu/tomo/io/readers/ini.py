"""The lines of ``key=value`` in which scanners record their settings."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sr3gpu.tomo.io.frames import ScanError
from sr3gpu.tomo.io.readers import number_text

CURE = "correct it, or give `angles`, `spacing`, `source_origin` and `source_detector`"


class Entry(NamedTuple):
    section: str
    key: str
    value: str

    @property
    def address(self) -> str:
        """As in ``trajectory/active``."""
        return f"{_squeezed(self.section)}/{_squeezed(self.key)}"


class Entries:
    """Keys are compared by their letters and digits alone. One that is asked for as
    ``[Section] Key`` is looked for in that section, and any other in them all."""

    def __init__(self, path: Path) -> None:
        self.path, self._entries, section = path, list[Entry](), ""
        for line in number_text.lines_of(path, keep="[]"):
            key, has_value, value = line.strip().partition("=")
            if key.startswith("["):
                section = key[1:].partition("]")[0]
            # NRecon repeats some of the scan's keys, with the values that it chose.
            elif has_value and key[:1] not in ";#" and _squeezed(section) != "reconstruction":
                self._entries.append(Entry(section, key.strip(), value.strip(" \t;,")))
        self._has_points = any("." in e.value and number_text.number(e.value) for e in self)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def __contains__(self, key: str) -> bool:
        return bool(self.texts(key))

    def texts(self, key: str) -> list[str]:
        """Its different values."""
        section, _, name = key.rpartition("]")
        wanted = re.compile(f"{_squeezed(section) or '.*'}/{_squeezed(name)}")
        return list(dict.fromkeys(e.value for e in self if wanted.fullmatch(e.address)))

    def text(self, key: str) -> str | None:
        if len(values := self.texts(key)) > 1:
            raise ScanError(f"{self.path} gives {key} as both {values[0]} and {values[1]}: {CURE}")
        return values[0] if values else None

    def optional(self, key: str) -> float | None:
        if not (text := self.text(key)):
            return None
        may_be_thousands = self._has_points and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text)
        if (value := number_text.number(text)) is None or may_be_thousands:
            raise ScanError(f"{key} in {self.path} is {text!r}, not a plain number: {CURE}")
        return value

    def needed(self, key: str, signed: bool = False) -> float:
        if not (value := self.optional(key)) or (value < 0 and not signed):
            raise ScanError(f"{self.path} gives no {'' if signed else 'positive '}{key}: {CURE}")
        return value


def _squeezed(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.sub("[µμ]", "u", key.lower()))
