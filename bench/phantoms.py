"""Scans with a known truth. Those of ellipses are exact, and so share no error with a projector."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

import sr3gpu as sg
from sr3gpu._phantom import ELLIPSES

Ellipse = tuple[float, float, float, float, float, float]  # as in `ELLIPSES`
_DISC = 1.0, 0.9, 0.9, 0.0, 0.0, 0.0
_SAMPLES = 4  # along each side of a pixel, for the truth


class Simulated(NamedTuple):
    sinogram: np.ndarray
    geometry: sg.tomo.ParallelBeam
    truth: np.ndarray


def foam(count: int = 300, seed: int = 0) -> list[Ellipse]:
    """A disc with round holes and inclusions, mostly small, none of which touch."""
    rng, found = np.random.default_rng(seed), np.empty((0, 3))
    while len(found) < count:
        radius, where = 0.008 * 11 ** rng.random() ** 2, rng.uniform(-0.88, 0.88, 2)
        clear = np.hypot(*(found[:, :2] - where).T) > found[:, 2] + radius + 0.005
        if np.hypot(*where) + radius < 0.88 and clear.all():
            found = np.vstack([found, [*where, radius]])
    values = rng.choice([-1, -0.3, 0.6], count, p=[0.5, 0.25, 0.25])
    holes = [(v, r, r, x, y, 0.0) for v, (x, y, r) in zip(values, found, strict=True)]
    return [_DISC, *holes]


OBJECTS = {"foam": foam, "head": lambda: ELLIPSES}


def scan(name: str, size: int, views: int, noise: float) -> Simulated:
    """Half a turn, with normal noise of that relative size. A detector averages over its width."""
    clean = _exact(OBJECTS[name](), size, views)
    return clean._replace(sinogram=_noisy(clean.sinogram, noise))


def balls(size: int, rows: int, views: int, noise: float, seed: int = 0) -> Simulated:
    """A rod with spherical holes and inclusions, as a stack of (angle, row, detector)."""
    rng, found, reach = np.random.default_rng(seed), np.empty((0, 4)), rows / size + 0.1
    while len(found) < 1400 * reach:
        ball = [*rng.uniform(-1, 1, 3) * [0.88, 0.88, reach], 0.02 * 7 ** rng.random() ** 2]
        clear = np.linalg.norm(found[:, :3] - ball[:3], axis=1) > found[:, 3] + ball[3] + 0.01
        if np.hypot(*ball[:2]) + ball[3] < 0.88 and clear.all():
            found = np.vstack([found, ball])
    values = rng.choice([-1, -0.3, 0.6], len(found), p=[0.5, 0.25, 0.25])

    def cut(height: float) -> Simulated:
        radii = np.sqrt(np.maximum(found[:, 3] ** 2 - (found[:, 2] - height) ** 2, 0))
        discs = zip(values, radii, *found.T[:2], strict=True)
        holes = [(value, r, r, x, y, 0.0) for value, r, x, y in discs if r > 0]
        return _exact([_DISC, *holes], size, views)

    # A row averages two cuts.
    sinograms, geometries, truths = zip(
        *map(cut, (np.arange(2 * rows) + 0.5 - rows) / size), strict=True
    )
    stack, truth = (np.reshape(a, (rows, 2, -1, size)).mean(axis=1) for a in (sinograms, truths))
    return Simulated(_noisy(stack.swapaxes(0, 1), noise), geometries[0], truth)


def clouds(size: int, rows: int, views: int, noise: float, grain: float) -> Simulated:
    """A rod with no edges, whose density varies at random over `grain` pixels. The data comes
    from a projector, but on a grid twice as fine."""
    draw = np.random.default_rng(0).standard_normal((rows, 2 * size, 2 * size), np.float32)
    field = scipy.ndimage.gaussian_filter(draw, (grain, 2 * grain, 2 * grain), mode="wrap")
    places = (np.arange(2 * size) + 0.5) / size - 1
    fading = np.clip(2.7 - 3 * np.hypot(places, places[:, None]), 0, 1).astype(np.float32)
    fine = fading * (1 + 0.3 * field / field.std())
    angles = np.arange(views) * np.pi / views
    stack = sg.tomo.Projector(sg.tomo.ParallelBeam(angles, 2 * size, spacing=0.5)) @ fine
    stack = stack.reshape(views, rows, size, 2).mean(axis=3)
    truth = fine.reshape(rows, size, 2, size, 2).mean(axis=(2, 4))
    return Simulated(_noisy(stack, noise), sg.tomo.ParallelBeam(angles, size), truth)


def _exact(ellipses: list[Ellipse], size: int, views: int) -> Simulated:
    angles = np.arange(views) * np.pi / views
    sinogram, truth = np.zeros((views, size), np.float32), np.zeros((size, size), np.float32)
    for ellipse in ellipses:
        sinogram += _shadow(ellipse, size, angles)
        _paint(ellipse, truth)
    return Simulated(sinogram, sg.tomo.ParallelBeam(angles, size), truth)


def _noisy(clean: np.ndarray, level: float) -> np.ndarray:
    draw = np.random.default_rng(1).standard_normal(clean.shape)
    return (clean + level * np.sqrt(np.mean(np.square(clean))) * draw).astype(np.float32, "C")


def _shadow(ellipse: Ellipse, size: int, angles: np.ndarray) -> np.ndarray:
    value, width, height, x, y, tilt = ellipse
    turned = angles[:, None] - np.deg2rad(tilt)
    reach = np.hypot(width * np.cos(turned), height * np.sin(turned))
    middle = (x * np.cos(angles) + y * np.sin(angles))[:, None]
    # Only the detectors under the shadow are worked on.
    count = min(size, int(max(width, height) * size) + 3)
    first = np.clip(((middle + 1) * size / 2 - count / 2).round(), 0, size - count).astype(int)
    edges = first + np.arange(count + 1)
    s = np.clip((2 * edges / size - 1 - middle) / reach, -1, 1)
    areas = np.diff(s * np.sqrt(1 - s * s) + np.arcsin(s)) * width * height * (size / 2) ** 2
    shadow = np.zeros((len(angles), size), np.float32)
    np.put_along_axis(shadow, edges[:, :-1], value * areas, axis=1)
    return shadow


def _paint(ellipse: Ellipse, image: np.ndarray) -> None:
    value, width, height, x, y, tilt = ellipse
    size, reach = len(image), max(width, height)
    cos, sin = np.cos(np.deg2rad(tilt)), np.sin(np.deg2rad(tilt))
    rows, columns = (
        slice(max(0, int((c - reach + 1) * size / 2)), int((c + reach + 1) * size / 2) + 1)
        for c in (-y, x)
    )
    for down, along in np.ndindex(_SAMPLES, _SAMPLES):
        v = 1 - (np.arange(size)[rows, None] + (down + 0.5) / _SAMPLES) * 2 / size - y
        u = (np.arange(size)[columns] + (along + 0.5) / _SAMPLES) * 2 / size - 1 - x
        inside = ((u * cos + v * sin) / width) ** 2 + ((v * cos - u * sin) / height) ** 2 < 1
        image[rows, columns] += np.float32(value / _SAMPLES**2) * inside
