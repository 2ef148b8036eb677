"""The few sinograms that stand for a volume."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sr3gpu.tomo import representative
from sr3gpu.tomo.corrections.base import SampleRows
from sr3gpu.tomo.corrections.outliers import bad_frames, masses
from sr3gpu.tomo.corrections.preprocessing import Preprocessing, is_usable
from sr3gpu.tomo.corrections.starved import may_be_starved
from sr3gpu.tomo.geometry import PlanarGeometry
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.io.sifting import unexposed_views
from sr3gpu.tomo.io.sinograms import DamagedSinogram, StoredSinogram, read_sinograms
from sr3gpu.tomo.statistics import filled, median_of_five

_PROBED_VIEWS = 3  # in which every row is searched for metal
_ROWS_OF_A_FRAME = 24  # that stand for all of it
_MOST_TRIED = 8  # further rows, if those that were wanted are dead


def row_contrast(scan: Scan, rows: range) -> dict[int, float]:
    """How much each of some evenly spaced rows varies across the detector."""
    views, probed = representative.probes(scan.shape[0], rows)
    scores = _row_contrast(scan, probed, views) if len(probed) > 1 else [1.0]
    return dict(zip(probed, scores, strict=True))


def _row_contrast(scan: Scan, rows: range, views: slice) -> list[float]:
    try:
        exposure = scan.exposure(slice(rows.start, rows.stop, rows.step), views)
    except ValueError:  # a damaged row is reported when its turn comes
        if len(rows) == 1:
            return [0.0]
        return [_row_contrast(scan, range(row, row + 1), views)[0] for row in rows]
    values = np.stack([exposure.sinogram(row)[0] for row in range(len(rows))], axis=1)
    return list(representative.row_contrast(values) * exposure.lit_rows())


def bad_frames_of(scan: Scan, views: slice) -> tuple[int, ...] | None:
    """Which of those views are bad, by the mean of rows all over the detector. In a cone, the mass
    in one row may change abruptly. None if those rows cannot be read."""
    step = -(-scan.shape[1] // _ROWS_OF_A_FRAME)
    try:
        values, weights = scan.read(slice(step // 2, None, step), views)
    except ValueError:  # a damaged row is reported when its turn comes
        return None
    counts = np.count_nonzero(weights, axis=1)
    means = np.sum(values, axis=1, where=weights > 0) / np.maximum(counts, 1)
    means = filled(means.astype(np.float32), counts > 0)
    is_bad = bad_frames(means, counts.any(axis=1), [*masses(means)])
    return tuple(np.arange(scan.shape[0])[views][is_bad].tolist())


def blank_views(rows: list[StoredSinogram]) -> tuple[int, ...]:
    exposures = [row.exposure for row in rows]
    stored = np.hstack([each.stored[:, each.stored.shape[1] // 2] for each in exposures])
    dark = np.hstack([each.dark[len(each.dark) // 2] for each in exposures])
    return tuple(unexposed_views(stored, None if exposures[0].flats is None else dark))


@dataclass(frozen=True)
class Sampler:
    """Reads slices by a geometry, masks their outliers and levels their air."""

    scan: Scan
    geometry: PlanarGeometry
    preprocessing: Preprocessing
    contrasts: Callable[[Scan, range], dict[int, float]]  # `row_contrast`, with a cache

    def stored(self, rows: range) -> list[StoredSinogram]:
        """Up to three usable rows, spread over the part of `rows` with the object in it."""
        wanted = representative.typical_rows(scores := self.contrasts(self.scan, rows))
        ranked = sorted(scores, key=lambda row: (scores[row], row), reverse=True)
        found: list[StoredSinogram] = []
        for row in dict.fromkeys(wanted + ranked[:_MOST_TRIED]):
            (stored,) = read_sinograms(self.scan, self.geometry, [row])
            if isinstance(stored, StoredSinogram) and is_usable(stored.converted()[1]):
                found.append(stored)
            if len(found) == len(wanted):
                break
        if not found and isinstance(stored, DamagedSinogram):
            raise stored.error
        if not found:
            raise ValueError(
                f"rows {rows.start}:{rows.stop} of {self.scan.name} hold only NaN, zero or dark "
                "values: check the file and its flats"
            )
        return found

    def corrected(self, rows: list[StoredSinogram]) -> SampleRows:
        """Those of them that are usable."""
        beam, (views, _, columns) = self.scan.geometry(), self.scan.shape
        raw = {stored.row: stored.converted() for stored in rows}
        found = {k: self.preprocessing(*row, beam) for k, row in raw.items() if is_usable(row[1])}
        stack, weights = np.zeros((2, views, 0, columns))
        if found:
            stack, weights = (np.stack([each[k] for each in found.values()], 1) for k in (0, 1))
        bad_views = tuple(sorted({view for each in found.values() for view in each.bad_views}))
        zingers = sum(each.zingers for each in found.values())
        return SampleRows(list(found), stack, weights, zingers, bad_views)

    def typical(self, rows: range) -> SampleRows:
        return self.corrected(self.stored(rows))

    def at(self, slices: list[int]) -> SampleRows:
        stored = read_sinograms(self.scan, self.geometry, slices)
        return self.corrected([each for each in stored if isinstance(each, StoredSinogram)])

    def densest(self, rows: range, sample: SampleRows) -> SampleRows | None:
        """That of those rows whose rays are the most starved, if any are."""
        if len(rows) > len(sample.slices) and rows.stop <= self.scan.shape[1]:
            views = slice(None, None, -(-self.scan.shape[0] // _PROBED_VIEWS))
            with contextlib.suppress(ValueError):  # a damaged row is reported when its turn comes
                frames = self.scan.read(slice(rows.start, rows.stop), views)[0]
                peak = np.median(median_of_five(frames).max(axis=2), axis=0).argmax()
                if may_be_starved(frames[:, peak]) and (other := self.at([rows[peak]])).slices:
                    sample = other
        k = int(np.argmax(np.percentile(sample.stack[::_PROBED_VIEWS], 99.5, axis=(0, 2))))
        found = SampleRows([sample.slices[k]], sample.stack[:, k, None], sample.weights[:, k, None])
        return found if may_be_starved(found.stack[:, 0]) else None
