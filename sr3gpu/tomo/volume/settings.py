"""What a user asks of a volume, and what is then decided for all of its slices."""

from dataclasses import dataclass, field

from sr3gpu import _checks
from sr3gpu.tomo.geometry import Geometry, image_grid
from sr3gpu.tomo.io import Scan
from sr3gpu.tomo.lam import RULES
from sr3gpu.tomo.reconstruction import METHODS

SWITCH, RINGS = ("auto", "on", "off"), ("strong", "all", "off")


@dataclass(frozen=True)
class Settings:
    """The arguments of `reconstruct_volume` that change its result."""

    first_row: int
    end_row: int
    size: int
    pixel_size: float
    every: int = 1
    center: float | None = None
    lam: float | str = "auto"
    method: str = "sr3"
    nonnegative: bool | None = None
    air: str = "auto"
    rings: str = "strong"
    pad: str = "auto"
    count_weights: bool = False

    def __post_init__(self) -> None:
        for name, options in [
            ("method", METHODS),
            ("air", SWITCH),
            ("pad", SWITCH),
            ("rings", RINGS),
        ]:
            _checks.choice(getattr(self, name), name, options)
        if isinstance(self.lam, str):
            _checks.choice(self.lam, "lam", RULES)

    @property
    def rows(self) -> range:
        return range(self.first_row, self.end_row)

    @property
    def views(self) -> slice:
        return slice(None, None, self.every)


@dataclass
class Plan:
    """Decided once, from a few rows, so that slices are comparable. It is stored as JSON."""

    center: float
    center_source: str
    grid: int  # the side of the image that is solved for; its middle is kept
    air: list[list[float]] | None = None  # for each view, the level at the detector's two ends
    turns_enough: bool = True  # for what stays in one column to be a stripe, not the object
    nonnegative: bool = False
    lam: float | None = None
    kappa: float | None = None
    curve: dict[str, list[float]] = field(default_factory=dict)


def checked_rows(rows: slice | range | int | None, scan: Scan) -> tuple[int, int]:
    count = scan.shape[1]
    if rows is None:
        return 0, count
    if not isinstance(rows, slice | range):
        rows = range(row := _checks.integer(rows, "rows", 0), row + 1)
    start, stop = rows.start or 0, count if rows.stop is None else rows.stop
    if rows.step not in (None, 1) or not 0 <= start < stop <= count:
        raise ValueError(
            f"--rows {start}:{stop} is not a run of the scan's rows: choose within 0:{count}"
        )
    return int(start), int(stop)


def checked_center(center: float | str | None, scan: Scan) -> float | None:
    if center is None or center == "auto":
        return None
    if not 0 <= (center := _checks.number(center, "center")) <= scan.shape[2] - 1:
        raise ValueError(
            f"--center {center:g} is off the detector: choose 0 to {scan.shape[2] - 1}"
        )
    return center


def checked_grid(
    geometry: Geometry, size: int | None, pixel_size: float | None
) -> tuple[int, float]:
    shape, pixel_size = image_grid(
        geometry, None if size is None else _checks.integer(size, "size", 1), pixel_size
    )
    geometry._rays(shape, pixel_size)  # refuses an image that reaches a fan's source
    return shape[0], pixel_size
