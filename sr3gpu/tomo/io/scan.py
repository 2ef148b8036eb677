"""A scan on disk, whatever its format."""

import contextlib
import hashlib
from functools import cached_property
from pathlib import Path

import numpy as np

from sr3gpu.tomo.geometry import FanBeam, Geometry, ParallelBeam
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import Frames, ScanError
from sr3gpu.tomo.preprocessing import air_level, line_integrals, looks_like_counts

_SAMPLE_VIEWS, _SAMPLE_ROWS = 12, 32


class Scan:
    """A stack of projections, read on demand. `load` makes one.

    Attributes:
        shape: (angle, row, detector).
        angles: The angle of each view in radians, or None if neither file nor caller gave them.
    """

    def __init__(self, path: Path, contents: Contents, angles: np.ndarray | None) -> None:
        self.path, self.angles, self._contents = path, angles, contents
        self.shape = contents.projections.shape

    def __repr__(self) -> str:
        return f"<Scan {self.path.name}: {self._contents.format}, {self.shape}>"

    def geometry(self, center: float | None = None, views: slice = slice(None)) -> Geometry:
        """The parallel or fan beam that the file describes."""
        found = self._contents
        if self.angles is None:
            raise ScanError(
                f"{self.path} has no angles: give them, as in --angles 0:180 or --angles FILE"
            )
        angles, spacing = self.angles[views], found.spacing or 1.0
        if found.source_origin is None or found.source_detector is None:
            return ParallelBeam(angles, self.shape[2], center, spacing)
        return FanBeam(
            angles, self.shape[2], found.source_origin, found.source_detector, center, spacing
        )

    def read(
        self, rows: slice = slice(None), views: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals and their weights, both float32 and (angle, row, detector).

        A dead, dark or NaN pixel has value and weight 0, and every other a weight of 1.
        """
        if not all(
            range(n)[part] and (part.step or 1) > 0
            for n, part in zip(self.shape, (views, rows), strict=False)
        ):
            raise ValueError(
                f"rows and views must be ascending slices that fall within {self.shape}"
            )
        return self._convert(*self._raw(rows, views))

    def _describe_values(self) -> str:
        if self._open_beam is None:
            return "line integrals, used as they are"
        if self._contents.flats is None:
            return f"counts with no flat; the open beam is taken to read {self._open_beam:g}"
        return "counts, corrected by the flats and darks, then −log"

    def _fingerprint(self) -> str:
        """Changes if any of the scan's files does, or the way in which they are read."""
        found = self._contents
        files = sorted(
            {(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in found.files}
        )
        reading = (
            self.shape,
            found.options,
            found.spacing,
            found.source_origin,
            found.source_detector,
        )
        angles = b"" if self.angles is None else self.angles.tobytes()
        return hashlib.sha256(repr((files, reading)).encode() + angles).hexdigest()

    def _raw(self, rows: slice, views: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stored values, and the flat and dark for their rows."""
        found = self._contents
        raw = found.projections.read(np.arange(self.shape[0])[views], rows)
        dark = (
            np.zeros(raw.shape[1:], np.float32) if found.darks is None else _mean(found.darks, rows)
        )
        return (
            raw,
            dark + (self._open_beam or 1) if found.flats is None else _mean(found.flats, rows),
            dark,
        )

    def _convert(
        self, raw: np.ndarray, flat: np.ndarray, dark: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore", invalid="ignore"):
            values = raw.astype(np.float32)
        if self._open_beam is not None:
            values = line_integrals(values, flat, dark)
        valid = np.isfinite(values)
        return np.where(valid, values, np.float32(0)), valid.astype(np.float32)

    @cached_property
    def _open_beam(self) -> float | None:
        """What a ray through air would read where there is no flat; None for line integrals."""
        found = self._contents
        if found.values == "line-integrals":
            return None
        if found.flats is not None:
            return 1.0
        sample = self._sample()
        if not np.isfinite(sample).any():
            raise ScanError(
                f"{self.path} holds only NaN or infinite values: check how it was exported"
            )
        stated = found.values is not None or found.darks is not None
        are_counts = stated or looks_like_counts(sample, found.projections.dtype)
        if are_counts is None:
            raise ScanError(
                f"{self.path} could hold either counts or line integrals: "
                "say which, with --values counts or --values line-integrals"
            )
        return air_level(sample) if are_counts else None

    def _sample(self) -> np.ndarray:
        """A few views of a few rows, less the dark field."""
        found, count = self._contents, self.shape[1]
        views = np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLE_VIEWS).astype(int))

        def read(rows: slice) -> np.ndarray:
            dark = 0 if found.darks is None else _mean(found.darks, rows)
            return found.projections.read(views, rows).astype(float) - dark

        step = -(-count // _SAMPLE_ROWS)
        try:
            return read(slice(None, None, step))
        except ScanError:  # a damaged row must not cost the others
            parts = []
            for row in range(0, count, step):
                with contextlib.suppress(ScanError):
                    parts.append(read(slice(row, row + 1)))
            if not parts:
                raise
            return np.concatenate(parts, axis=1)


def _mean(frames: Frames, rows: slice) -> np.ndarray:
    """Read a few frames at a time, as there may be hundreds."""
    count = frames.shape[0]
    batches = np.array_split(np.arange(count), -(-count // 16))
    total = sum(frames.read(batch, rows).sum(axis=0, dtype=float) for batch in batches)
    return np.asarray(total / count, np.float32)
