"""Frozen dataclasses and named tuples as JSON, and back again by their annotations.

A class with a `kind` is stored with it, and found again among the subclasses of its field's type.
"""

import contextlib
import dataclasses
import math
import types
import typing
from collections.abc import Iterator
from typing import Any


def to_json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        kind = {"kind": value.kind} if hasattr(value, "kind") else {}
        return kind | {f.name: to_json(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: to_json(each) for name, each in value.items()}
    if isinstance(value, range):
        return [value.start, value.stop]
    if isinstance(value, list | tuple):
        return [to_json(each) for each in value]
    return value.item() if hasattr(value, "item") else value


def from_json(kind: Any, value: Any, name: str) -> Any:
    """Raises a ValueError that names the entry which is not as that type has it."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        if value is None and types.NoneType in parts:
            return None
        *others, last = (part for part in parts if part is not types.NoneType)
        for part in others:
            with contextlib.suppress(ValueError):
                return from_json(part, value, name)
        return from_json(last, value, name)
    if origin in (tuple, list) and isinstance(value, list):
        return origin(from_json(parts[0], each, name) for each in value)
    if origin is dict and isinstance(value, dict):
        return {key: from_json(parts[1], each, f"{name}.{key}") for key, each in value.items()}
    if kind is range and isinstance(value, list):
        return range(*from_json(tuple[int, ...], value, name))
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if kind is Any or (kind in (int, bool, str) and type(value) is kind):
        return value
    if isinstance(value, dict) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
        return _record(kind, dict(value), name)
    raise ValueError(f"{name} cannot be {value!r:.40}")


def _record(kind: Any, value: dict[str, Any], name: str) -> Any:
    if (wanted := value.pop("kind", None)) is not None:
        kinds = (each for each in _descendants(kind) if getattr(each, "kind", None) == wanted)
        if (kind := next(kinds, None)) is None:
            raise ValueError(f"{name} is of an unknown kind, {wanted!r}")
    hints = typing.get_type_hints(kind)
    if unknown := value.keys() - hints.keys():
        raise ValueError(f"{name} has an unknown entry, {min(unknown)!r}")
    try:
        return kind(**{key: from_json(hints[key], v, f"{name}.{key}") for key, v in value.items()})
    except TypeError:
        raise ValueError(f"{name} lacks an entry") from None


def _descendants(kind: Any) -> Iterator[type]:
    for each in kind.__subclasses__():
        yield each
        yield from _descendants(each)
