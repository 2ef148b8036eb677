"""The command line, with a module for each command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import sr3gpu
from sr3gpu.cli.demo import demo
from sr3gpu.cli.doctor import doctor
from sr3gpu.cli.info import info
from sr3gpu.cli.recon import recon, say
from sr3gpu.cli.wording import allow_any_encoding
from sr3gpu.tomo.volume.job import IncompleteVolume
from sr3gpu.tomo.volume.provenance import COMMAND


@click.group(
    commands=[demo, doctor, info, recon], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(sr3gpu.__version__, prog_name="sr3gpu")
def commands() -> None:
    """Total-variation CT reconstruction by the SR3 relaxation."""


def main(args: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Bad input ends in one message and exit status 2, missing slices in 1."""
    allow_any_encoding()
    started = COMMAND.set(["sr3gpu", *(sys.argv[1:] if args is None else args)])
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            sys.exit(commands.main(args, "sr3gpu", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            _stop(error.format_message(), 2)
        except click.ClickException as error:
            _stop(f"error: {error.format_message()}", 2)
        except (ValueError, OSError, MemoryError, FloatingPointError) as error:
            _stop(f"error: {error}", 2)
        except IncompleteVolume as error:
            _stop(f"error: {error}", 1)
        except click.Abort:
            _stop("interrupted", 130)
        finally:
            COMMAND.reset(started)


def _stop(message: str, status: int) -> NoReturn:
    say(message)
    sys.exit(status)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"warning: {message}")
