"""Balls in a capped cylinder, with exact line integrals for any cone beam."""

from typing import NamedTuple

import numpy as np

from sr3gpu import tomo


class Phantom(NamedTuple):
    """The cylinder has a density of 1, and stands about the axis."""

    radius: float
    half_height: float
    balls: np.ndarray  # (x, y, z, radius, added density)

    @classmethod
    def random(cls, radius: float, half_height: float, count: int = 40, seed: int = 0) -> "Phantom":
        rng, balls = np.random.default_rng(seed), np.zeros((0, 5))
        for _ in range(100 * count):
            size = radius * 0.05 * 5 ** rng.random()
            room = np.maximum(np.array([radius, radius, half_height]) - 1.2 * size, 0)
            place = rng.uniform(-room, room)
            is_clear = np.all(np.linalg.norm(balls[:, :3] - place, axis=1) > balls[:, 3] + size)
            if is_clear and np.hypot(*place[:2]) < room[0] and len(balls) < count:
                balls = np.vstack([balls, [*place, size, rng.choice([-1, -0.5, 0.5, 1])]])
        return cls(radius, half_height, balls)

    def volume(self, shape: tuple[int, int, int], voxel: float = 1.0, fine: int = 3) -> np.ndarray:
        """The mean of fine³ points in each voxel."""
        z, y, x = (voxel * ((np.arange(n * fine) + 0.5) / fine - n / 2) for n in shape)
        y, total = -y[:, None], np.zeros(shape, np.float32)
        disc = (x**2 + y**2 <= self.radius**2).astype(np.float32)
        for k, height in enumerate(z):
            plane = disc * (abs(height) <= self.half_height)
            for cx, cy, cz, r, density in self.balls[
                np.abs(self.balls[:, 2] - height) < self.balls[:, 3]
            ]:
                rows, columns = np.abs(y[:, 0] - cy) < r, np.abs(x - cx) < r
                inside = (x[columns] - cx) ** 2 + (y[rows] - cy) ** 2 <= r**2 - (height - cz) ** 2
                plane[np.ix_(rows, columns)] += density * inside
            total[k // fine] += plane.reshape(shape[1], fine, -1, fine).sum(axis=(1, 3)) / fine**3
        return total

    def integrals(self, geometry: tomo.VectorGeometry, fine: int = 2) -> np.ndarray:
        """The mean of fine² rays in each pixel."""
        sizes = geometry.rows, geometry.detectors
        up, across = np.ix_(*((np.arange(n * fine) + 0.5) / fine - n / 2 for n in sizes))
        frames = []
        for first, middle, u, v in geometry.vectors.reshape(-1, 4, 3, 1, 1):
            points = middle + across * u + up * v
            ways = np.broadcast_to(first, points.shape) if geometry.parallel else points - first
            chords = self._chords(points, ways / np.linalg.norm(ways, axis=0))
            frames.append(chords.reshape(sizes[0], fine, -1, fine).mean(axis=(1, 3)))
        return np.array(frames, np.float32)

    def _chords(self, points: np.ndarray, ways: np.ndarray) -> np.ndarray:
        level = np.maximum(ways[0] ** 2 + ways[1] ** 2, 1e-24)
        nearest = -(points[0] * ways[0] + points[1] * ways[1]) / level
        miss = np.sum((points[:2] + nearest * ways[:2]) ** 2, axis=0)
        half = np.sqrt(np.maximum(self.radius**2 - miss, 0) / level)
        rise = np.where(ways[2] == 0, 1e-24, ways[2])
        middle, tall = -points[2] / rise, self.half_height / np.abs(rise)
        total = np.minimum(nearest + half, middle + tall) - np.maximum(
            nearest - half, middle - tall
        )
        total = np.maximum(total, 0)
        # Balls are small, so each is first looked for among every fourth ray.
        sparse = (slice(None), *[slice(None, None, 4)] * 2)
        gap = 4 * np.linalg.norm(points[:, -1, -1] - points[:, 0, 0]) / min(total.shape)
        for *place, radius, density in self.balls:
            near = _squared_miss(place, points[sparse], ways[sparse]) < (radius + gap) ** 2
            if near.any():
                box = [slice(max(4 * k.min() - 4, 0), 4 * k.max() + 5) for k in near.nonzero()]
                squares = radius**2 - _squared_miss(place, points[:, *box], ways[:, *box])
                total[*box] += 2 * density * np.sqrt(np.maximum(squares, 0))
        return total


def _squared_miss(place: list[float], points: np.ndarray, ways: np.ndarray) -> np.ndarray:
    offsets = np.reshape(place, (3, 1, 1)) - points
    return np.sum(offsets**2, axis=0) - np.sum(offsets * ways, axis=0) ** 2


def circle(size: int, views: int, half_angle: float = 10, **options: object) -> tomo.ConeBeam:
    """A full turn with voxels of 1 and a magnification of 2. The angle is in degrees."""
    distance = size / 2 / np.tan(np.radians(half_angle))
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    return tomo.ConeBeam(angles, (size, size), distance, 2 * distance, spacing=2, **options)


def noisy(stack: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    """With noise of that share of its root mean square."""
    noise = np.random.default_rng(seed).standard_normal(stack.shape, np.float32)
    return stack + np.float32(share * np.sqrt(np.mean(stack**2))) * noise
