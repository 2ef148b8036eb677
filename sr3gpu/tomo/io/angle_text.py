"""Lists of angles, as people type and save them."""

import codecs
import itertools
import re
from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.contents import Angles, angle_unit
from sr3gpu.tomo.io.frames import ScanError

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})\s*:\s*({_NUMBER})\s*(:\s*inclusive)?\s*", re.IGNORECASE)
_COMMENT = re.compile(r"#|%|//")
_LOOKALIKES = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "\xa0": " ",
        "\u202f": " ",
        "\u200b": "",
        "\ufeff": "",
        "\x1a": "",
        '"': "",
        "'": "",
        "°": " ",
        "[": " ",
        "]": " ",
    }
)


def from_range(text: str, views: int) -> Angles | None:
    """Evenly spaced angles for ``0:180``, which stops a step short, or ``0:360:inclusive``."""
    if not (match := _RANGE.fullmatch(text)):
        return None
    first, last = (float(end.replace(",", ".")) for end in match.group(1, 2))
    if first == last:
        raise ScanError(f"--angles {text} spans nothing: write it like 0:180")
    return Angles(np.linspace(first, last, views, endpoint=bool(match[3])), None, text)


def from_file(path: Path) -> Angles:
    """One row or one column of numbers, or the column of a table that is headed angle or theta."""
    text = _decode(path.read_bytes())
    lines = list(enumerate(text.translate(_LOOKALIKES).splitlines(), 1))
    contents = [(number, _COMMENT.split(line)[0]) for number, line in lines]
    contents = [(number, content) for number, content in contents if content.strip(" \t;,")]
    first = next((number for number, content in contents if _starts_with_data(content)), None)
    if first is None:
        raise ScanError(f"{path} holds no angles: list them in one row or one column")
    headers = [line for number, line in lines if number < first]
    rows = [(number, content) for number, content in contents if number >= first]
    unit = next(filter(None, map(angle_unit, [*reversed(headers), "°" * ("°" in text)])), None)

    if (fields := _headed_column(headers, rows)) is None:
        rows = [(number, content.strip(" \t;,")) for number, content in rows]
        separator = _separator([content for _, content in rows], path)
        fields = [
            (number, field) for number, content in rows for field in re.split(separator, content)
        ]
    values = np.array([_parse(field, number, path) for number, field in fields])
    if 1 < len(rows) < len(values):
        raise ScanError(
            f"{path} has several rows and columns: keep one, or head a column with the word angle"
        )
    return Angles(values, unit, str(path))


def _starts_with_data(content: str) -> bool:
    """A line that begins with a number, or a table's row that has one after a file name."""
    return bool(re.match(rf"[\s;,]*(?:[^\s;,]+\.\w+[\s;,]+)?{_NUMBER}($|[\s;,])", content))


def _headed_column(headers: list[str], rows: list[tuple[int, str]]) -> list[tuple[int, str]] | None:
    """The fields under the one heading, of several, that says angle or theta."""
    for header, separator in itertools.product(reversed(headers), [";", "\t", ",", r" +(?![( ])"]):
        names = [
            name.strip().lower() for name in re.split(separator, header.strip("#% ").rstrip(";,"))
        ]
        named = [index for index, name in enumerate(names) if re.search("angle|theta", name)]
        # "Angle, degrees" heads one column, whose commas would be decimal.
        is_table = len(named) == 1 and any(
            not re.search("angle|theta|deg|rad", name) for name in names
        )
        table = [(number, re.split(separator, content.strip(" "))) for number, content in rows]
        lines_up = all(
            len(row) >= len(names) and not "".join(row[len(names) :]).strip() for _, row in table
        )
        if separator == "," and all(
            re.fullmatch(r"\s*-?\d+,\d+\s*", content) for _, content in rows
        ):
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
    could_be_decimal = "." not in text and all(
        re.fullmatch(_NUMBER, field) and field[-1] != "," for field in fields
    )
    if not could_be_decimal:
        return r"\s*;\s*" if ";" in text else r"\s*,\s*|\s+"
    if len(lines) > 3 and all(re.fullmatch(r"\d+,\d+", line) for line in lines):
        counters, seconds = np.array([line.split(",") for line in lines], float).T
        if np.all(np.diff(counters) == 1) and counters[0] <= 1 and np.all(np.diff(seconds) > 0):
            raise ScanError(
                f"in {path}, {lines[1]} may be a decimal or two columns: use a decimal point"
            )
    return r"[;\s]+"


def _parse(field: str, line: int, path: Path) -> float:
    if not re.fullmatch(_NUMBER, field):
        raise ScanError(
            f"line {line} of {path} holds {field[:30]!r}, which is not an angle: correct it"
        )
    return float(field.replace(",", "."))
