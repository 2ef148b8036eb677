"""Scan files, with a module for each format."""

import os
from pathlib import Path

from sr3gpu.tomo.io.scan import Scan, ScanError

__all__ = ["Scan", "ScanError", "load"]


def load(path: str | os.PathLike[str]) -> Scan:
    """Open a Data Exchange file. Only its header is read until `Scan.read` is called."""
    from sr3gpu.tomo.io import data_exchange

    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: check the path")
    return data_exchange.read(path)
