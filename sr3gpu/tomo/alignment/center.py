"""The rotation centre, from the consistency of a sinogram with its mirror image.

The view from θ + π is the view from θ, mirrored about the centre. Adding those to the measured
views gives a sinogram over the whole turn. If the centre is right, its detector frequency ω holds
no angular harmonic much above ω times the object's radius (Helgason and Ludwig); if it is wrong,
the two halves disagree where they meet. The energy beyond that limit is a trigonometric polynomial
in the centre, so no data is shifted, and the angles may be anything.

`overlap` takes over for a centre near the edge, and `seam` for an object wider than the detector.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.alignment.overlap import center_by_overlap
from sr3gpu.tomo.alignment.registration import moved
from sr3gpu.tomo.alignment.seam import center_by_seam
from sr3gpu.tomo.corrections.air import air_columns
from sr3gpu.tomo.geometry import (
    FanBeam,
    PlanarGeometry,
    checked_sinogram,
    covered_arc,
    image_grid,
    is_full_turn,
)

_MOST_VIEWS = 400  # as the work grows with their cube
_WIDEST_GAP = math.radians(35)  # in half a turn, across which its ends still constrain each other
_OVERSAMPLING = 32  # candidates in half a column
_FADE = 0.2  # of the window's half-width, at each end
_RADIUS, _SPARE_HARMONICS = 0.6, 4  # the object's, in detectors; a Bessel function has a short tail
_SHARPEST = 0.8  # radians a column, above which there is more noise and aliasing than object
_BY_CHANCE, _LINED_UP = 6, 0.85  # deviations of a sum of noise; or, with few terms, a share of all
_FEWEST_COLUMNS = 16  # for the ways that compare stretches of the detector
_MARGIN = 0.03  # of the detector, within which a centre has found only its edge
_MOST_ATTEMPTS, _SETTLED, _MOST_ERROR = 12, 0.01, 1.0  # the last two in columns
_PRECISE = 0.07  # columns of error, above which noise sways the harmonics more than the seam
_CLOSE_VIEWS = math.radians(5)  # with a wider step, the seam is the less precise
_MOST_POLISH = 0.2  # columns; a tenth of one already shows in a sharp image's error
_FAR_OFF = 1 / 5  # of the detector from its middle, where too little has a mirror image for this


class CenterError(ValueError):
    """The data does not fix the rotation centre."""


def find_center(sinogram: Array, geometry: PlanarGeometry) -> float:
    """The column on which the rotation axis falls, to a fraction of a pixel.

    Args:
        sinogram: Line integrals, (angle, detector), or a stack (angle, row, detector).
        geometry: Its own centre is ignored.

    Raises:
        ValueError: If the data cannot fix the centre, as when it spans well under half a turn.
    """
    image_grid(geometry, 1, None)
    stack = to_host(_checks.real_array(sinogram, "sinogram"))
    stack = stack[:, None] if stack.ndim == 2 else stack
    checked_sinogram(stack[:, 0] if stack.ndim == 3 else stack, geometry)
    _checks.finite(stack, "sinogram")
    # A view that is blank, as when the shutter was late, would disagree with any centre.
    if not (lit := np.ptp(stack, axis=2).any(axis=1)).any():
        raise CenterError("the centre cannot be found, as every view is blank")
    stack, geometry = stack[lit], geometry.of_views(lit)
    if geometry.shifts is not None:
        rows = [moved(row, -geometry.shifts) for row in stack.swapaxes(0, 1)]
        stack, geometry = np.stack(rows, axis=1), geometry.changed(shifts=None)
    if (arc := covered_arc(geometry.angles, math.pi)[1]) < math.pi - _WIDEST_GAP or len(stack) < 4:
        raise CenterError(
            f"the centre cannot be found from {len(stack)} views over {math.degrees(arc):.0f}°"
        )

    ways: list[Callable[[np.ndarray, PlanarGeometry], float | None]] = [_by_harmonics]
    if geometry.detectors > _FEWEST_COLUMNS and is_full_turn(geometry.angles):
        ways.insert(0, _far_off_the_middle)
    elif geometry.detectors > _FEWEST_COLUMNS:
        ways.insert(0, _by_seam)
        # An object that overfills the detector has harmonics beyond any limit that is known.
        if air_columns(stack[:, 0]):
            allowed = _PRECISE if arc / len(stack) < _CLOSE_VIEWS else _MOST_ERROR
            ways.insert(0, functools.partial(_by_harmonics, most_error=allowed))
    for way in ways:
        if (center := way(stack, geometry)) is not None:
            return _polished(stack, geometry, center)
    raise CenterError("the centre cannot be found, as the views show too little that they share")


def _polished(stack: np.ndarray, geometry: PlanarGeometry, center: float) -> float:
    """Half a turn meets its mirror image only at its ends, but every view has a centre of mass,
    which circles the axis. An uneven background moves those, so they only settle a small doubt."""
    angles, last = geometry.angles, geometry.detectors - 1
    profiles = stack.sum(axis=1, dtype=float)
    is_whole = len(air_columns(profiles)) == 2 and (profiles.sum(axis=1) > 0).all()
    if isinstance(geometry, FanBeam) or is_full_turn(angles) or not is_whole:
        return center
    circle = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    by_mass = np.linalg.lstsq(circle, profiles @ np.arange(last + 1) / profiles.sum(axis=1))[0][0]
    if abs(by_mass - center) > _MOST_POLISH:
        return center
    half_width = min(center, last - center)
    _, error = _best_center(*_as_parallel(stack, geometry), center, half_width, near=True)
    return float(by_mass) if abs(by_mass - center) < 2 * error else center


def _far_off_the_middle(stack: np.ndarray, geometry: PlanarGeometry) -> float | None:
    center, last = center_by_overlap(stack, geometry), geometry.detectors - 1
    return center if center is not None and abs(center - last / 2) > _FAR_OFF * last else None


def _by_seam(stack: np.ndarray, geometry: PlanarGeometry) -> float | None:
    center: float | None = (geometry.detectors - 1) / 2
    for _ in range(1 + isinstance(geometry, FanBeam)):  # whose rays are sorted about the centre
        center = center and center_by_seam(*_as_parallel(stack, geometry.changed(center=center)))
    return center


def _by_harmonics(
    stack: np.ndarray, geometry: PlanarGeometry, most_error: float = _MOST_ERROR
) -> float | None:
    center, last = (geometry.detectors - 1) / 2, geometry.detectors - 1
    for attempt in range(_MOST_ATTEMPTS):
        angles, profiles = _as_parallel(stack, geometry.changed(center=center))
        # After a first pass over everything, use what has a mirror image on the detector.
        middle = center if attempt else last / 2
        half_width = min(middle, last - middle)
        found, error = _best_center(angles, profiles, middle, half_width, near=attempt > 0)
        if not _MARGIN * last < found < (1 - _MARGIN) * last:
            break
        center, change = found, abs(found - center)
        if attempt and change < _SETTLED:
            return float(center) if error < most_error else None
    return None


def _as_parallel(stack: np.ndarray, geometry: PlanarGeometry) -> tuple[np.ndarray, np.ndarray]:
    """At most `_MOST_VIEWS` parallel views, which a fan's rays are sorted into."""
    first, arc = covered_arc(geometry.angles, math.tau)
    turned = np.round((geometry.angles - first + 1e-9) % math.tau, 7)
    angles, order = np.unique(turned, return_index=True)
    stack, columns = stack[order].astype(float), np.arange(geometry.detectors)
    if isinstance(geometry, FanBeam):
        from scipy.interpolate import interp1d

        offsets = (columns - geometry.center) * geometry.pitch
        sines = np.clip(offsets / geometry.source_origin, -0.99, 0.99)
        fan = np.arcsin(sines)
        seen_at = geometry.center + np.tan(fan) * geometry.source_detector / geometry.spacing
        stack = interp1d(columns, stack, axis=2)(np.clip(seen_at, 0, columns[-1]))
        views = angles if arc == math.tau else np.linspace(-fan[0], arc - fan[-1], len(angles))
        rebinned = np.empty_like(stack)
        for row, column in np.ndindex(stack.shape[1:]):
            line = stack[:, row, column]
            rebinned[:, row, column] = np.interp(views + fan[column], angles, line, period=math.tau)
        angles, stack = views, rebinned
    kept = np.unique(np.linspace(0, len(angles) - 1, _MOST_VIEWS).round().astype(int))
    return angles[kept], stack[kept]


@functools.lru_cache(1)
def _harmonics(views: tuple[float, ...]) -> tuple[np.ndarray, int]:
    """An orthonormal basis over the doubled views, and how many harmonics it begins with."""
    angles, count = np.array(views), len(views)
    distinct = 2 * len(np.unique(np.round(angles % np.pi / np.pi * 4 * count) % (4 * count)))
    orders, phases = np.arange(1, distinct + 1) // 2, np.pi / 2 * (np.arange(distinct) % 2)
    waves = np.cos(np.r_[angles, angles + np.pi][:, None] * orders - phases)
    return np.linalg.qr(waves, mode="complete")[0], distinct


def _best_center(
    angles: np.ndarray, stack: np.ndarray, middle: float, half_width: float, near: bool
) -> tuple[float, float]:
    """The centre that leaves least energy beyond the limit, and its standard error."""
    views, _, detectors = stack.shape
    # Differences ignore the background, and the window fades out what the detector cuts off.
    inside = (half_width - np.abs(np.arange(detectors - 1) + 0.5 - middle)) / (_FADE * half_width)
    slopes = np.diff(stack, axis=2) * np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2
    spectra = np.ascontiguousarray(np.fft.rfft(slopes, 2 * detectors, axis=2))
    omega = np.pi * np.arange(detectors + 1) / detectors

    basis, distinct = _harmonics(tuple(angles))
    limits = np.minimum(2 * (_RADIUS * detectors * omega + _SPARE_HARMONICS) + 1, distinct)
    taper = np.exp(-((omega / _SHARPEST) ** 2))
    beyond = (np.arange(2 * views)[:, None] >= limits)[:, None, :] * taper

    measured, mirrored = (  # the second is conjugated, and turned by the centre
        np.tensordot(half.T, spectra.view(float), 1).view(complex)
        for half in (basis[:views], -basis[views:])
    )
    cross = np.sum(beyond * measured * mirrored, axis=(0, 1))
    # The energy is a constant plus 2·Re Σ cross·exp(2iωc), with c counted from the first slope.
    length = 2 * detectors * _OVERSAMPLING
    energy = np.fft.ifft(cross, length).real * length
    candidates = np.arange(length) / (2 * _OVERSAMPLING) + 0.5
    is_allowed = np.abs(candidates - middle) <= (half_width / 4 if near else half_width)
    best = int(np.argmin(np.where(is_allowed, energy, np.inf)))

    # Each frequency's disagreement with that centre says how well it is known.
    turned = cross * np.exp(2j * omega * (candidates[best] - 0.5))
    curvature = -np.sum(2 * omega**2 * turned.real)
    # Noise alone lines up a few standard deviations of the sum, and no more.
    sizes = np.abs(cross)
    by_chance = _BY_CHANCE * np.linalg.norm(sizes)
    if curvature <= 0 or not -energy[best] > min(_LINED_UP * sizes.sum(), by_chance):
        return float(candidates[best]), math.inf
    return float(candidates[best]), float(2 * np.linalg.norm(omega * turned.imag) / curvature)
