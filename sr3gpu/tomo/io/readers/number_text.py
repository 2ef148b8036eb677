"""Lists of angles, shifts and vectors, as people type and save them."""

import codecs
import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.contents import Angles, angle_unit
from sr3gpu.tomo.io.frames import ScanError

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})\s*:\s*({_NUMBER})\s*(:\s*inclusive)?\s*", re.IGNORECASE)
_COMMENT = re.compile(r"#|%|//")
_LOOKALIKES = dict.fromkeys("−–", "-") | dict.fromkeys("\xa0\u202f[]", " ")
_LOOKALIKES |= dict.fromkeys("\u200b\ufeff\x1a\"'", "")


_OTHER_HEADINGS = re.compile(
    r"(index|idx|i|n|no|nr|num(ber)?|id|frame|proj(ection)?|view|image|file|time)\W*(\(.*\))?"
)
_ACROSS = r"shift|offset|horiz|^d?[xu]\b"
_ALONG = r"vert|^d?[yzv]\b|[ _][yzv]\b|^[yzv][ _]?shift"
_VECTORS = "s|src|source", "d|det|detector", "u", "v"  # as their columns may be headed


def is_range(text: str) -> bool:
    return bool(_RANGE.fullmatch(text))


def angles_from_range(text: str, views: int) -> Angles | None:
    """Evenly spaced angles for ``0:180``, which stops a step short, or ``0:360:inclusive``."""
    if not (match := _RANGE.fullmatch(text)):
        return None
    first, last = (float(end.replace(",", ".")) for end in match.group(1, 2))
    if first == last:
        raise ScanError(f"`angles` {text} spans nothing: write it like 0:180")
    return Angles(np.linspace(first, last, views, endpoint=bool(match[3])), None, text)


def lines_of(path: Path, keep: str = "") -> list[str]:
    """A text file's lines, in any common encoding, with lookalikes made plain but for `keep`."""
    table = str.maketrans({old: new for old, new in _LOOKALIKES.items() if old not in keep})
    return _decode(path.read_bytes()).translate(table).splitlines()


def number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) else None


def angles_from_file(path: Path) -> Angles:
    return angles_in(lines_of(path), path)


def angles_in(lines: list[str], path: Path) -> Angles:
    """One row or one column of numbers, or the column of a table that is headed angle or theta."""
    table = _Table([line.replace("°", " ") for line in lines], path, "angle")
    signs = "°" * any("°" in line for line in lines)
    unit = next(filter(None, map(angle_unit, [*reversed(table.headers), signs])), None)
    values = table.column(lambda name: re.search("angle|theta", name), "deg|rad")
    return Angles(table.only_column() if values is None else values, unit, str(path))


def shifts_from_file(path: Path) -> np.ndarray:
    """(view, 1) from a list, or from a table's column headed shift. A further column headed
    vertical, y or dy makes it (view, 2)."""
    table = _Table(lines_of(path), path, "shift")
    header = " ".join(table.headers[-1:]).lower().replace("_", " ")
    if unit := re.search(r"\b([munµμc]m|microns?)\b", header):
        raise ScanError(f"the shifts in {path} are in {unit[0]}: give them in pixels")

    def is_across(name: str) -> object:
        return re.search(_ACROSS, name) and not re.search(_ALONG, name)

    along = table.column(lambda name: re.search(_ALONG, name), "pix|px")
    if (across := table.column(is_across, "pix|px")) is None:
        across = table.only_column(_ALONG)
    return np.column_stack([across] if along is None else [across, along])


def vectors_from_file(path: Path) -> np.ndarray:
    """(view, 12), by their headings if those are like srcX, dY and u_z, or else as they stand."""
    table = _Table(lines_of(path), path, "coordinate")
    headings = [rf"({vector})[ _.]?{axis}\b" for vector in _VECTORS for axis in "xyz"]
    columns = [table.column(re.compile(heading).match, "mm") for heading in headings]
    found = [column for column in columns if column is not None]
    return np.column_stack(found) if len(found) == len(headings) else table.whole(len(headings))


class _Table:
    """Numbers under any lines of heading. Errors call each one a `noun`."""

    def __init__(self, lines: list[str], path: Path, noun: str) -> None:
        contents = [(number, _COMMENT.split(line)[0]) for number, line in enumerate(lines, 1)]
        contents = [(number, content) for number, content in contents if content.strip(" \t;,")]
        first = next((number for number, content in contents if _starts_with_data(content)), None)
        if first is None:
            raise ScanError(f"{path} holds no {noun}s: list them, with a line for each view")
        self.headers = [line for line in lines[: first - 1] if line.strip(" \t;,")]
        self._rows = [(number, content) for number, content in contents if number >= first]
        self._path, self._noun = path, noun

    def column(self, is_wanted: Callable[[str], object], units: str) -> np.ndarray | None:
        fields = _headed_column(self.headers, self._rows, is_wanted, units)
        return None if fields is None else self._parsed(fields)

    def _fields(self) -> list[tuple[int, list[str]]]:
        rows = [(number, content.strip(" \t;,")) for number, content in self._rows]
        separator = _separator([content for _, content in rows], self._path)
        return [(number, re.split(separator, row)) for number, row in rows]

    def whole(self, width: int) -> np.ndarray:
        # A first row that starts with a bad value would pass for a heading.
        for header in self.headers[-1:]:
            fields = re.split(r"[;,\s]+", header.strip())
            is_comment = header.lstrip().startswith(("# ", "%", "//"))
            if not is_comment and sum(number(f) is not None for f in fields[1:]) >= width - 1:
                raise ScanError(
                    f"the first row of {self._path} starts with {fields[0][:30]!r}, which is not a "
                    f"{self._noun}: correct it"
                )
        for line, fields in (rows := self._fields()):
            if len(fields) != width:
                raise ScanError(
                    f"line {line} of {self._path} has {len(fields)} fields: give {width} numbers "
                    "on each line"
                )
        return self._parsed([(n, field) for n, row in rows for field in row]).reshape(-1, width)

    def only_column(self, unwanted: str = "") -> np.ndarray:
        rows = self._fields()
        values = self._parsed([(n, field) for n, row in rows for field in row])
        if 1 < len(rows) < len(values):
            raise ScanError(
                f"{self._path} has several rows and columns: keep one, or head a column with the "
                f"word {self._noun}"
            )
        heading = "".join(self.headers[-1:]).strip("#% \t;,").lower()
        if _OTHER_HEADINGS.fullmatch(heading) or (unwanted and re.search(unwanted, heading)):
            raise ScanError(
                f"the only column of {self._path} is headed {heading}: if it holds the "
                f"{self._noun}s, head it {self._noun}"
            )
        return values

    def _parsed(self, fields: list[tuple[int, str]]) -> np.ndarray:
        for line, field in fields:
            if number(field) is None:
                raise ScanError(
                    f"line {line} of {self._path} holds {field[:30]!r}, which is not "
                    f"{'an' if self._noun[0] == 'a' else 'a'} {self._noun}: correct it"
                )
        return np.array([number(field) for _, field in fields])


def _starts_with_data(content: str) -> bool:
    """A line that begins with a number, or a table's row that has one after a file name."""
    return bool(re.match(rf"[\s;,]*(?:[^\s;,]+\.\w+[\s;,]+)?{_NUMBER}($|[\s;,])", content))


def _headed_column(
    headers: list[str], rows: list[tuple[int, str]], is_wanted: Callable[[str], object], units: str
) -> list[tuple[int, str]] | None:
    """The fields under the one heading, of several, that is wanted."""
    for header, separator in itertools.product(reversed(headers), [";", "\t", ",", r" +(?![( ])"]):
        titles = re.split(separator, header.strip("#% ").rstrip(";,"))
        names = [title.strip().lower() for title in titles]
        named = [index for index, name in enumerate(names) if is_wanted(name)]
        # "Angle, degrees" heads one column, whose commas would be decimal.
        are_own = [is_wanted(name) or re.match(rf"\W*(in )?({units})", name) for name in names]
        is_table = len(named) == 1 and not all(are_own)
        table = [(number, re.split(separator, content.strip(" "))) for number, content in rows]
        width = len(names)
        lines_up = all(len(row) >= width and not "".join(row[width:]).strip() for _, row in table)
        if separator == "," and all(re.fullmatch(r"\s*-?\d+,\d+\s*", text) for _, text in rows):
            # These are decimals, unless a plain heading and a counter both say otherwise.
            counter = np.diff([int(row[0]) for _, row in table])
            is_table &= named == [1] and " " not in names[0] and bool(np.all(counter == 1))
        if is_table and len(rows) > 1 and lines_up:
            return [(number, row[named[0]].strip()) for number, row in table]
    return None


def _decode(raw: bytes) -> str:
    for mark, encoding in [
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ]:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if 0 in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:  # digits are the same in every code page
        return raw.decode("cp1252", errors="replace")


def _separator(lines: list[str], path: Path) -> str:
    """The pattern between fields. It takes in commas, unless they mark decimals."""
    text = "\n".join(lines)
    fields = re.split(r"[;\s]+", text)
    are_numbers = all(re.fullmatch(_NUMBER, field) and field[-1] != "," for field in fields)
    could_be_decimal = "." not in text and are_numbers
    if not could_be_decimal:
        return r"\s*;\s*" if ";" in text else r"\s*,\s*|\s+"
    if len(lines) > 3 and all(re.fullmatch(r"\d+,\d+", line) for line in lines):
        counters, seconds = np.array([line.split(",") for line in lines], float).T
        if np.all(np.diff(counters) == 1) and counters[0] <= 1 and np.all(np.diff(seconds) > 0):
            raise ScanError(
                f"in {path}, {lines[1]} may be a decimal or two columns: use a decimal point"
            )
    return r"[;\s]+"
