"""A poor fit in plain words, with its likely cause."""

from typing import Any

from sr3gpu import _checks
from sr3gpu._types import Array
from sr3gpu.backends import to_host
from sr3gpu.tomo.checking.fit import Fit, excesses, fit_of
from sr3gpu.tomo.corrections import on_host
from sr3gpu.tomo.geometry import FanBeam, PlanarGeometry
from sr3gpu.tomo.projection.projector import Projector
from sr3gpu.tomo.statistics import filled

_MAIN = 0.67  # of the unexplained residual, that a pattern must be to stand for its cause
_CAUSES = {
    "frames": "frames that lost the beam or the object: check `outliers`, or leave them out",
    "spikes": "zingers or other stray values: check `outliers`",
    "jitter": "views that are shifted from one another: check `shifts`",
    "center": "a wrong centre, or an axis that drifts: check `center`",
    "flicker": "a beam whose brightness changes from view to view: check `air`",
    "air": "flats that do not match the beam throughout the scan: check `flats` and `outliers`",
    "stripe": "a stripe, which makes a ring: check the flats, or try `rings='all'`",
}
_TILT = "a tilted axis, as some rows fit and others want another centre: check `tilt`"
_OF_A_FAN = "a fan that turns the other way (`direction`), wrong distances or angles"
_OF_A_PARALLEL_BEAM = "wrong `angles`, a beam that is really a fan"
_OF_ANY = "an object that moved or overhangs, beam hardening, or flats that drift"


class FitWarning(UserWarning):
    """The image does not explain the data, so it is likely to be wrong."""


def diagnose(
    fits: dict[int, dict[str, Any]], geometry: PlanarGeometry, suspects: list[str]
) -> str | None:
    """From the `figures` of each row's fit. None if all are good.

    `suspects` are the user's own choices that could be to blame.
    """
    poor = [row for row, fit in fits.items() if fit["badness"] > 1]
    if not poor:
        return None
    worst = fits[row := max(poor, key=lambda row: fits[row]["badness"])]
    patterns, excess = worst["patterns"], excesses(worst["patterns"], worst["noise"])
    causes = [
        name for name in _CAUSES if excess[name] > 1 and patterns[name] > _MAIN * patterns["all"]
    ]
    if not causes:
        cause = _OF_A_FAN if isinstance(geometry, FanBeam) else _OF_A_PARALLEL_BEAM
        cause = ", ".join([*suspects, cause, _OF_ANY])
    elif (
        causes[0] == "center"
        and min(f["patterns"]["center"] for f in fits.values()) < patterns["center"] / 2
    ):
        cause = _TILT
    else:
        cause = _CAUSES[causes[0]]
    where = f" in {len(poor)} of {len(fits)} rows checked, and worst in row {row}" * (len(fits) > 1)
    return (
        f"the image does not explain the data{where}, so it may be wrong. The residual is "
        f"{worst['over_noise']:.1f} times the noise. The likely cause is {cause}"
    )


def check_fit(
    image: Array,
    sinogram: Array,
    geometry: PlanarGeometry,
    weights: Array | None = None,
    pixel_size: float | None = None,
) -> Fit:
    """Compare an image's projections with its data, and give a `FitWarning` if they do not agree.

    Args:
        image: From `reconstruct`, with the whole object in it.
    """
    image = _checks.real_array(image, "image")
    _checks.finite(image, "image")
    sinogram, weights = on_host(sinogram, geometry, weights)
    predicted = to_host(Projector(geometry, tuple(image.shape), pixel_size) @ image)
    fit = fit_of(filled(sinogram, weights > 0), predicted, weights, geometry.center)
    if message := diagnose({0: fit.figures()}, geometry, ["too large a `lam`"]):
        _checks.warn(message, FitWarning)
    return fit
