"""Beam hardening: a tube's soft rays are absorbed first, so thick paths read too little.

The correction is the polynomial p + c₂p² + c₃p³ of each line integral p. It is found from the
condition that every parallel view holds the same mass (Helgason and Ludwig), or on request from
the flatness of the image (after Kachelrieß, Sourbelle and Kalender, 2006).
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.tomo.corrections.base import Correction, Evidence, Row
from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry, covered_arc, is_full_turn
from sr3gpu.tomo.projection import ProjectionData, Projector
from sr3gpu.tomo.projection.fbp import fbp
from sr3gpu.tomo.statistics import occupied_columns

RULES = ("auto", "off", "flatten")
Coefficients = tuple[float, ...]

_FEWEST_VIEWS, _GROUPS = 12, 36  # and the most runs of views, whose means are compared
_LEAST_ARC = math.radians(100)
_MOST_BLUR = 1.0  # rows that a ray may cross, for a cone's row to hold one mass in all views
# As shares of the thickest path, by which the correction lengthens it:
_VISIBLE, _CLEAR, _MOST = 0.025, 0.07, 2.0
_EXPLAINED = 0.75  # of the masses' variance that noise does not explain
_SIGNIFICANT = 7  # standard errors, which leaves room for errors that neighbouring views share
_ABOVE_NOISE = 3  # times its noise, that the mass of p² must vary by to tell anything
_CUBIC = 0.5  # of the variance that a square leaves, below which a cube is added

_COLUMNS = 160  # of an image that shows the cupping
_RIM, _ALIKE = 3, 0.2  # pixels that an edge disturbs, and the share within which one material lies
_FEWEST_PIXELS, _FLATTER = 200, 0.6  # of that material, and of its spread once it is corrected


def checked_hardening(given: Any) -> str | list[float]:
    """A rule, or the coefficients from c₂ on."""
    if isinstance(given, str) and given in RULES:
        return given
    try:
        found = np.array(given.split(",") if isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        found = np.array([])
    if not (1 <= len(found) <= 2 and np.isfinite(found).all()) or isinstance(given, bool):
        raise ValueError(
            f"`hardening` is {given!r}: give auto, off, flatten, or the C2 or C2,C3 of "
            "p + C2·p² + C3·p³"
        )
    return [float(value) for value in found]


def linearised(values: Array, coefficients: Sequence[float]) -> Array:
    found = values.copy()
    for power, coefficient in enumerate(coefficients, 2):
        found += np.float32(coefficient) * values**power
    return found


def rises(coefficients: Sequence[float], thickest: float) -> bool:
    """Whether a thicker path always comes out thicker."""
    return bool(np.all(np.diff(linearised(np.linspace(0, thickest, 64), coefficients)) > 0))


def _check_rises(coefficients: Sequence[float], stack: np.ndarray) -> None:
    if (thickest := _thickest(stack)) > 0 and not rises(coefficients, thickest):
        raise ValueError(
            f"with `hardening` {','.join(f'{c:g}' for c in coefficients)}, a thicker path would "
            f"read less, for line integrals of up to {thickest:.3g}: check its signs and sizes"
        )


def _thickest(stack: np.ndarray) -> float:
    return float(np.percentile(stack[:: max(1, len(stack) // _GROUPS)], 99.5))


class Consistency(NamedTuple):
    """Attributes:
    coefficients: Those that the masses clearly call for, if any.
    most: The largest c₂ that they allow, which for a round object is infinite.
    """

    coefficients: Coefficients = ()
    most: float = math.inf


def by_consistency(stack: np.ndarray, geometry: PlanarGeometry) -> Consistency:
    """From (view, row, column), with the air at 0."""
    thickest, found = _thickest(stack), _masses(stack, geometry)
    if found is None or thickest <= 0:
        return Consistency()
    masses, freedom = found
    plain, *powers = (masses[k] / thickest**k for k in range(3))

    def fitted(count: int) -> tuple[np.ndarray, float]:
        terms = np.column_stack(powers[:count])
        lengthenings = np.linalg.lstsq(terms, -plain)[0]
        return lengthenings, float(np.sum((plain + terms @ lengthenings) ** 2))

    (lengthening,), left = fitted(1)
    if (variation := np.sum(powers[0] ** 2) - _ABOVE_NOISE * _noise_in(powers[0])) <= 0:
        return Consistency()
    error = math.sqrt(left / freedom / variation)
    by_noise = min(_noise_in(plain + lengthening * powers[0]), left)
    is_explained = left - by_noise < (1 - _EXPLAINED) * (np.sum(plain**2) - by_noise)
    if not (is_explained and max(_VISIBLE, _SIGNIFICANT * error) < lengthening < _MOST):
        return Consistency((), (max(lengthening, 0) + _SIGNIFICANT * error) / thickest)
    lengthenings, rest = fitted(2)
    cubic = float(lengthenings[0] / thickest), float(lengthenings[1] / thickest**2)
    square, cube = lengthenings
    is_sound = square > 0 and 2 * square + 3 * cube > 0 and rises(cubic, thickest)
    quadratic = (float(lengthening / thickest),)
    return Consistency(cubic if is_sound and rest < _CUBIC * left else quadratic)


def _noise_in(masses: np.ndarray) -> float:
    """As a sum of squares."""
    return float(np.sum(np.diff(masses, 2) ** 2)) / (1 + 4 + 1)


def _masses(stack: np.ndarray, geometry: PlanarGeometry) -> tuple[np.ndarray, int] | None:
    """Those of p, p² and p³ in runs of parallel views, less all that a steady drift or an object
    off the axis could make of them. And how many of them are then free.

    None if the views do not hold the whole object.
    """
    views, rows, width = stack.shape
    columns, is_full = np.arange(width), is_full_turn(geometry.angles)
    first, arc = covered_arc(geometry.angles, math.tau)
    fan, is_cut = geometry.fan_angles(columns), occupied_columns(stack)[[0, -1]]
    lengths, nearest = np.abs(np.gradient(geometry.distances(columns))), geometry.center
    if is_halved := bool(is_full and is_cut[int(2 * nearest > width)] and not is_cut.all()):
        # The axis is near one edge, so opposite views make up one.
        overlap, outwards = min(nearest, width - 1 - nearest), np.sign(width / 2 - nearest)
        is_halved = 0 < overlap < 0.4 * width
        beyond = np.clip(outwards * (columns - nearest) / (overlap or 1), -1, 1)
        lengths *= 1 + np.sin(np.pi / 2 * beyond)
    start, end = (0, math.tau) if is_full else (-fan.min(), arc - fan.max())
    if (is_cut.any() and not is_halved) or views < _FEWEST_VIEWS or end - start < _LEAST_ARC:
        return None

    # A ray to one column in view θ is the parallel ray of θ − its fan angle.
    count = min(views, _GROUPS) // 2 * 2
    order = np.argsort(turned := (geometry.angles - first + 1e-9) % math.tau)
    edges = np.linspace(start, end, count + 1)[:, None] + fan
    places = np.r_[turned[order] - math.tau, turned[order], turned[order] + math.tau]
    places, order = (places, np.tile(order, 3)) if is_full else (turned[order], order)
    at = np.interp(edges, places, np.arange(len(places)))
    below, masses = np.minimum(at.astype(int), len(places) - 2), np.empty((3, rows, count))
    for row, power in np.ndindex(rows, 3):
        values = (stack[:, row] ** (power + 1))[order]
        sums = np.cumsum(values, axis=0, dtype=float) - values / 2
        low, high = sums[below, columns], sums[below + 1, columns]
        widths = np.maximum(np.diff(at, axis=0), 1e-9)
        means = np.diff(low + (at - below) * (high - low), axis=0) / widths
        masses[power, row] = means @ lengths
    angles = (np.arange(count) + 0.5) * (end - start) / count
    if is_halved:
        masses, angles = masses.reshape(3, rows, 2, -1).sum(axis=2), angles[: count // 2]
    harmless = [np.ones_like(angles), angles]
    if isinstance(geometry, FanBeam) and is_full and not is_halved:
        harmless += [np.cos(angles), np.sin(angles)]
    basis = np.linalg.qr(np.column_stack(harmless))[0]
    masses -= masses @ basis @ basis.T
    return masses.reshape(3, -1), rows * (len(angles) - len(harmless)) - 1


class Cupping(NamedTuple):
    """The c₂ that makes the main material most even, and whether that is a marked change."""

    coefficient: float
    is_clear: bool


def by_flatness(sinogram: np.ndarray, geometry: PlanarGeometry) -> Cupping | None:
    """None if the image has no large area of one material."""
    from scipy.ndimage import binary_erosion, gaussian_filter

    side = geometry.clear_of_the_source(geometry.detectors)
    whole = ProjectionData(Projector(geometry.changed(slope=0.0), side), sinogram, None)
    coarse, thickest = whole.no_wider_than(_COLUMNS), _thickest(sinogram)
    if thickest <= 0:
        return None
    A, data = coarse.projector, coarse.sinogram
    seen = A.geometry.field_of_view(A.grid)
    parts = data, data**2 / thickest
    plain, square = (gaussian_filter(fbp(part, A.geometry, *A.grid), 1) * seen for part in parts)
    lengthening, deviations = 0.0, []
    for _ in range(3):  # as the material is easier to pick out once it is flatter
        image = plain + lengthening * square
        usual = np.median(image[image > np.percentile(image[seen], 99) / 5])
        inside = binary_erosion(np.abs(image - usual) < _ALIKE * usual, iterations=_RIM)
        if np.count_nonzero(inside) < _FEWEST_PIXELS:
            return None
        lengthenings = np.linspace(0, 1, 101) ** 2 * _MOST
        some = np.flatnonzero(inside)[:: max(1, np.count_nonzero(inside) // 2000)]
        images = plain.ravel()[some] + lengthenings[:, None] * square.ravel()[some]
        deviations = np.mean(np.abs(images / np.median(images, axis=1)[:, None] - 1), axis=1)
        lengthening = float(lengthenings[np.argmin(deviations)])
    is_clear = _CLEAR < lengthening < _MOST and min(deviations) < _FLATTER * deviations[0]
    return Cupping(lengthening / thickest, bool(is_clear))


def _by_rule(stack: np.ndarray, geometry: PlanarGeometry, rule: str) -> Coefficients:
    """By either rule. It warns if hardening is suspected but cannot be told from the object."""
    if rule == "flatten":
        if (cupping := by_flatness(stack[:, 0], geometry)) is None:
            raise ValueError(
                "`hardening='flatten'` needs a large area of one material, and finds none: "
                "give the coefficients instead"
            )
        return (cupping.coefficient,)
    coefficients, most = by_consistency(stack, geometry)
    is_whole = not occupied_columns(stack)[[0, -1]].any()
    is_round = is_whole and covered_arc(geometry.angles, math.pi)[1] == math.pi
    if not coefficients and is_round and most * _thickest(stack) > _CLEAR:
        cupping = by_flatness(stack[:, 0], geometry)
        if cupping and cupping.is_clear and cupping.coefficient < 2 * most:
            _checks.warn(
                "beam hardening is suspected, as the object is denser towards its rim, but its "
                "views cannot prove it. If it is of one material, add `hardening='flatten'`"
            )
    return coefficients


@dataclass(frozen=True)
class Hardening(Correction):
    kind = "hardening"
    coefficients: Coefficients  # from that of p² on

    @classmethod
    def find(cls, evidence: Evidence, rule: Any, earlier: Collection[str]) -> Self | None:
        if not isinstance(rule, str):
            _check_rises(rule, evidence.typical.stack)
            return cls(tuple(rule))
        if rule == "flatten" and not evidence.is_circular_orbit:
            raise ValueError("`hardening='flatten'` needs a circular orbit: give the coefficients")
        # The hardening of metal is not that of the rest.
        is_of_metal = rule == "auto" and "metal" in earlier
        if rule == "off" or is_of_metal or not evidence.is_circular_orbit:
            return None
        rows, blur = evidence.midplane()
        seen = np.flatnonzero(rows.weights.max(axis=2).min(axis=1))
        if not len(seen) or (rule == "auto" and blur > _MOST_BLUR):
            return None
        beam = evidence.geometry.at_slice(rows.slices[0]).of_views(seen)
        found = tuple(float(f"{c:.4g}") for c in _by_rule(rows.stack[seen], beam, rule))
        return cls(found) if found else None

    def apply(self, row: Row, measured: list[np.ndarray]) -> Row:
        return row._replace(values=linearised(row.values, self.coefficients))

    def finding(self) -> tuple[str, str]:
        terms = (f" {'+−'[c < 0]} {abs(c):.3g}·p{'²³'[k]}" for k, c in enumerate(self.coefficients))
        return "Hardening", f"is corrected by p{''.join(terms)} (`hardening` overrules this)"
