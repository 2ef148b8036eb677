"""A scan, whatever its format."""

import contextlib
import copy
import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import overload

import numpy as np
from array_api_compat import array_namespace

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.tomo.geometry import Geometry, PlanarGeometry, VectorGeometry
from sr3gpu.tomo.io import flats, sifting, values
from sr3gpu.tomo.io.contents import Contents, millimetres
from sr3gpu.tomo.io.flats import Exposure
from sr3gpu.tomo.io.frames import Frames, ScanError, Selection
from sr3gpu.tomo.io.orbits import Circle, Laminography, Vectors
from sr3gpu.tomo.io.paganin import filtered_rows, margin_for
from sr3gpu.tomo.io.rearranged import Binned

ORBITS = (Vectors, Laminography, Circle)  # a scan has the first that recognises its contents
_SAMPLE_VIEWS, _SAMPLE_ROWS = 12, 32
_SIFTED_ROWS = 5  # that show whether a frame holds a picture


class Scan:
    """A stack of projections, read on demand. `load` makes one.

    Attributes:
        shape: (angle, row, detector).
        angles: The angle of each view in radians, or None if neither file nor caller gave them.
        path: That of the file, or None for an array.
        files: All that it is read from.
        unit: Of the geometry's lengths, if it is known.
    """

    phase = 0.0

    def __init__(
        self, path: Path | None, contents: Contents, angles: np.ndarray | None, robust: bool = True
    ) -> None:
        self.path, self.angles, self.contents, self._robust = path, angles, contents, robust
        self.name, frames = path.name if path else "the array", contents.projections
        self.files, self.unit = contents.files, contents.unit
        self.shape, self.dtype = frames.shape, frames.dtype
        self.rows_per_chunk = frames.rows_per_chunk
        self.shifts, self.roll, self.center = contents.shifts, contents.roll, contents.center
        orbit = next(kind for kind in ORBITS if kind.recognises(contents))
        self.orbit = orbit(contents, path or self.name)

    def __repr__(self) -> str:
        return f"<Scan {self.name}: {self.contents.format}, {self.shape}>"

    @overload
    def geometry(self, center: float | None = ..., views: slice = ...) -> PlanarGeometry: ...

    @overload
    def geometry(
        self, center: float | None = ..., views: slice = ..., *, cone: bool
    ) -> Geometry: ...

    def geometry(
        self, center: float | None = None, views: slice = slice(None), *, cone: bool = False
    ) -> Geometry:
        """The parallel or fan beam of one row, as the file describes it.

        With `cone`, that of the whole detector: a `ConeBeam`, or for any other orbit a
        `VectorGeometry`.
        """
        if self.angles is None:
            raise ScanError(
                f"{self.path or self.name} has no angles: give them, as in `angles='0:180'` or "
                "`angles=FILE`"
            )
        row = self.orbit.row(self.angles, center, views)
        along = None if self.shifts is None else self.shifts[views, 1]
        return self.orbit.whole(row.changed(vertical_shifts=along), views) if cone else row

    def read(
        self, rows: slice = slice(None), views: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals and their weights, both float32 and (angle, row, detector).

        A dead, dark or NaN pixel has value and weight 0, and every other a weight of 1.
        """
        parts = zip(self.shape, (views, rows), strict=False)
        if not all(range(n)[part] and (part.step or 1) > 0 for n, part in parts):
            raise ValueError(f"rows and views must be ascending slices within {self.shape}")
        exposure = self.exposure(rows, views)
        both = np.empty((2, *exposure.stored.shape), np.float32)
        for row in range(both.shape[2]):
            both[0, :, row], both[1, :, row] = exposure.sinogram(row)
        return both[0], both[1]

    # The rest serves the stages that follow, and is not public.

    def exposure(self, rows: slice, views: slice, device: str = "cpu") -> Exposure:
        if not self.phase:
            return self.stored_exposure(rows, views).on(device)
        wanted = range(self.shape[0])[views], range(self.shape[1])[rows]
        read = partial(self.transmissions, device=device)
        found = filtered_rows(read, *wanted, self.shape, self.phase, self.aspect)
        zeros = partial(array_namespace(found).zeros, dtype=np.float32)
        return Exposure(found, dark := zeros(found.shape[1:]), dark[None] + 1, zeros(len(found)))

    def transmissions(self, rows: slice, views: slice, device: str = "cpu") -> Array:
        """Before any filter, with NaN where a pixel saw no light."""
        return self.stored_exposure(rows, views).on(device).transmissions()

    def stored_exposure(self, rows: slice, views: slice) -> Exposure:
        found, numbers = self.contents, np.arange(self.shape[0])[views]
        stored, places = found.projections.read(numbers, rows), np.zeros(len(numbers))
        sound = self._sound
        dark = self._field(sound.darks, rows) if sound.darks else np.zeros(stored.shape[1:], "f4")
        if self._open_beam is None:
            return Exposure(stored, dark, None, places)
        if sound.flats is None:
            return Exposure(stored, dark, dark[None] + self._open_beam, places)
        if (times := self._flat_times) is None:
            return Exposure(stored, dark, self._field(sound.flats, rows)[None], places)
        moments = np.unique(times)
        fields = [self._field(sound.flats, rows, np.flatnonzero(times == t)) for t in moments]
        places = np.interp(numbers, moments, range(len(fields)))
        return Exposure(stored, dark, np.array(fields), places)

    def with_phase(self, length: float) -> "Scan":
        """Whose frames pass through Paganin's filter of that many pixels."""
        if length == self.phase:
            return self
        scan, chunk = copy.copy(self), self.contents.projections.rows_per_chunk
        scan.phase = length
        scan.rows_per_chunk = chunk * math.ceil(2 * margin_for(length, self.aspect) / chunk)
        return scan

    def beamline(self) -> dict[str, float]:
        """What the file says of the energy in keV, and of the distance and the pitch in mm."""
        found, said = self.contents, dict[str, float]()
        if self.path and found.format in ("Data Exchange", "NeXus"):
            from sr3gpu.tomo.io import beamline

            said = beamline.read(self.path)
        if found.spacing:
            said["pitch"] = found.spacing * (millimetres(found.unit or "mm") or 1)
        return said

    @property
    def aspect(self) -> float:
        """The pitch of the rows over that of the columns."""
        return self.contents.aspect

    @property
    def has_counts(self) -> bool:
        return self._open_beam is not None

    @property
    def dropped(self) -> dict[str, int]:
        """How many of the flats and of the darks hold no picture."""

        def count(contents: Contents, name: str) -> int:
            return frames.shape[0] if (frames := getattr(contents, name)) else 0

        return {k: count(self.contents, k) - count(self._sound, k) for k in ("flats", "darks")}

    @property
    def row_pitch(self) -> float:
        """The distance between slices."""
        return self.contents.aspect * self.geometry().pitch

    def with_flats(self, robust: bool) -> "Scan":
        """Unless they are `robust`, its flat and dark are the means of all their frames."""
        is_so = robust == self._robust
        return self if is_so else Scan(self.path, self.contents, self.angles, robust)

    def binned(self, factor: int) -> "Scan":
        if factor == 1:
            return self
        found, (_, rows, columns) = self.contents, self.shape
        height, vectors = min(factor, rows), found.vectors
        if vectors is not None:
            vectors = VectorGeometry(vectors, (rows, columns)).binned(height, factor).vectors
        binned = replace(
            found.with_frames(lambda frames: Binned(frames, factor)),
            spacing=factor * (found.spacing or 1),
            aspect=found.aspect * height / factor,
            optical_row=(self.orbit.midplane_row + 0.5) / height - 0.5,
            center=None if found.center is None else (found.center + 0.5) / factor - 0.5,
            shifts=None if found.shifts is None else found.shifts / [factor, height],
            vectors=vectors,
        )
        scan = Scan(self.path, binned, self.angles, self._robust)
        vars(scan)["_open_beam"] = self._open_beam  # as the means are no longer integers
        return scan

    @property
    def slices(self) -> int:
        return self.orbit.slices

    @property
    def values_are_guessed(self) -> bool:
        return self.contents.flats is None and self.contents.values is None

    @property
    def flat_groups(self) -> int:
        """How many flats are interpolated between over time, or 1."""
        return 1 if self._flat_times is None else len(np.unique(self._flat_times))

    def describe_values(self) -> str:
        if self._open_beam is None:
            return "line integrals, used as they are"
        if self._sound.flats is None:
            return f"counts with no flat; the open beam is taken to read {self._open_beam:g}"
        return "counts, corrected by the flats and darks, then −log"

    def describe(self) -> Iterator[tuple[str, str]]:
        """What the header says, under labels."""
        return self.contents.describe(self.angles)

    def fingerprint(self) -> str:
        """Changes if any of the scan's files or arrays does, or the way in which they are read."""
        found = self.contents
        files = sorted({(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in found.files})
        lengths = found.spacing, found.source_origin, found.source_detector
        digest = hashlib.sha256(repr((files, (self.shape, found.options, *lengths))).encode())
        digest.update(b"" if self.angles is None else self.angles.tobytes())
        for frames in found.arrays:
            for number in range(frames.shape[0]):
                digest.update(frames.read(np.array([number]), slice(None)).tobytes())
        return digest.hexdigest()

    def _field(self, frames: Frames, rows: slice, numbers: np.ndarray | None = None) -> np.ndarray:
        numbers = np.arange(frames.shape[0]) if numbers is None else numbers
        return flats.field(frames.read(numbers, rows), self._robust)

    @cached_property
    def _sound(self) -> Contents:
        """Without the flats and darks that hold no picture."""
        found, count = self.contents, self.shape[0]
        if not (self._robust and (found.flats or found.darks)) or found.values == "line-integrals":
            return found

        def sample(frames: Frames, numbers: np.ndarray | None = None) -> np.ndarray:
            numbers = np.arange(frames.shape[0]) if numbers is None else numbers
            return self._sample(frames, numbers, _SIFTED_ROWS, False).reshape(len(numbers), -1)

        views = sample(found.projections, np.arange(0, count, -(-count // _SAMPLE_VIEWS)))
        given = [sample(frames) if frames else None for frames in (found.flats, found.darks)]
        if any(frames is not None and frames.shape[1] != views.shape[1] for frames in given):
            return found  # a damaged row is reported when its turn comes
        lit, unlit = sifting.sound_calibrations(given[0], given[1], views)
        if found.flats and not len(lit):
            _checks.warn(
                f"all {found.flats.shape[0]} flats are blank or dark, so the brightest counts "
                "stand for the open beam, and its pattern stays: give others with `flats`"
            )
        return replace(
            found,
            flats=Selection(found.flats, lit) if found.flats and len(lit) else None,
            darks=found.darks and Selection(found.darks, unlit),
            flat_times=None if found.flat_times is None else found.flat_times[lit],
            values=found.values or "counts",
        )

    @cached_property
    def _flat_times(self) -> np.ndarray | None:
        found = self._sound
        if found.flats is None or self._open_beam is None or not self._robust:
            return None
        sample = self._sample(found.flats, np.arange(found.flats.shape[0]), rows=3)
        return flats.times_if_drifting(sample, found.flat_times, self.shape[0])

    @cached_property
    def _open_beam(self) -> float | None:
        """What a ray through air would read where there is no flat; None for line integrals."""
        found = self._sound
        if found.values == "line-integrals":
            return None
        if found.flats is not None or found.open_beam:
            return found.open_beam or 1.0
        views = np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLE_VIEWS).astype(int))
        sample = self._sample(found.projections, views, _SAMPLE_ROWS)
        if not np.isfinite(sample).any():
            raise ScanError(
                f"{self.path or self.name} holds only NaN or infinite values: check its export"
            )
        stated = found.values is not None or found.darks is not None
        are_counts = stated or values.looks_like_counts(sample, found.projections.dtype)
        if are_counts is None:
            raise ScanError(
                f"{self.path or self.name} could hold either counts or line integrals: "
                "say which, with `values='counts'` or `values='line-integrals'`"
            )
        return values.open_beam(sample) if are_counts else None

    def _sample(
        self, frames: Frames, numbers: np.ndarray, rows: int, less_dark: bool = True
    ) -> np.ndarray:
        """About that many rows of some frames, less the dark field."""
        darks, count = self._sound.darks if less_dark else None, self.shape[1]

        def read(part: slice) -> np.ndarray:
            dark = self._field(darks, part) if darks else 0
            return frames.read(numbers, part).astype(float) - dark

        step = -(-count // rows)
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
