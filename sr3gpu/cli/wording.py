"""The library's messages, as the command line says them."""

import codecs
import re
import sys
import unicodedata

import click

_KEYWORD = re.compile(r"`(\w+)(?:=([^`]*))?`")
_PLAIN = {
    "≥": ">=",
    "≤": "<=",
    "−": "-",
    "×": "x",
    "²": "^2",
    "°": " deg",
    "…": "...",
    "λ": "lambda",
}


def with_flags(message: str, command: click.Command) -> str:
    """The library names a keyword as `rows` or `pad='off'`, which becomes --rows or --pad off."""
    flags = {option.name: max(option.opts, key=len) for option in command.params}
    opposites = {option.name: option.secondary_opts for option in command.params}

    def spelt(match: re.Match[str]) -> str:
        if match[1] not in flags:
            return match[0]
        if match[2] == "False" and opposites[match[1]]:
            return opposites[match[1]][0]
        return flags[match[1]] + ("" if match[2] in (None, "True") else " " + match[2].strip("'"))

    return _KEYWORD.sub(spelt, message)


def allow_any_encoding() -> None:
    """Output that is redirected on Windows has a code page with no Greek or mathematics."""

    def in_ascii(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        letter = error.object[error.start]
        name = unicodedata.name(letter, "")
        plain = name.split()[-1].lower() if name.startswith("GREEK") else "?"
        return _PLAIN.get(letter, plain), error.start + 1

    codecs.register_error("sr3gpu", in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure") and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="sr3gpu")
