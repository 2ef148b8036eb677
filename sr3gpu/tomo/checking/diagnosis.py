"""A poor fit in plain words, with its likely cause."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sr3gpu.tomo.checking.fit import excesses, rough_fit, threshold_ratio
from sr3gpu.tomo.checking.remedies import Row, best_remedy

_MAIN = 0.67  # of the unexplained residual, that a pattern must be to describe it
_LOOKS = {
    "frames": "frames that lost the beam or the object",
    "spikes": "zingers",
    "jitter": "views that are shifted from one another",
    "center": "an axis that drifts",
    "flicker": "a beam whose brightness changes",
    "air": "flats that do not match the beam",
    "stripe": "a stripe",
}
_UNTRIED = "wrong `angles` or distances, an object that moved, or flats that drift"


class FitWarning(UserWarning):
    """The image does not explain the data, so it is likely to be wrong."""


def diagnose(
    fits: dict[int, dict[str, Any]],
    row_of: Callable[..., Row | None],
    choices: list[str],
    unit: int,
    suspects: Sequence[str],
    ends: Callable[[], list[int]],
) -> str | None:
    """From the `figures` of each row's fit. None if all are good.

    Args:
        row_of: Gives a row's data, unless it cannot be solved by itself. If there are `ends`,
            it also takes the degrees of a roll to read it by.
        choices: The user's own that would be to blame if the data could be fitted.
        unit: The scan's rows and columns in each of those.
        suspects: Causes that cannot be tried.
        ends: Gives two rows near the object's ends, in which a tilt would show.
    """
    ratios = {row: threshold_ratio(fit) for row, fit in fits.items()}
    if not (poor := sorted((row for row in fits if ratios[row] > 1), key=lambda row: -ratios[row])):
        return None
    worst = fits[row := poor[0]]
    where = f" in {len(poor)} of {len(fits)} rows checked, and worst in row {unit * row}"
    opening = (
        f"the image does not explain the data{where * (len(fits) > 1)}, so it may be wrong. The "
        f"residual is {worst['over_noise']:.1f} times the noise."
    )
    ranked = ((k, row_of(k)) for k in poor)
    index, tried = next((pair for pair in ranked if pair[1]), (row, None))
    if tried:
        others = {k: found for k in ends() if (found := row_of(k))}
        if remedy := best_remedy(tried, others, partial(row_of, index), unit):
            return f"{opening} The likely cause is {remedy}"
        if choices and rough_fit(*tried[:3]).max_threshold_ratio <= 1:
            return f"{opening} A trial fits the data, so the likely cause is {' or '.join(choices)}"
    patterns, excess = worst["patterns"], excesses(worst["patterns"], worst["noise"])
    main = [k for k in _LOOKS if excess[k] > 1 and patterns[k] > _MAIN * patterns["all"]]
    looks = [f" The residual looks like {_LOOKS[name]}." for name in main]
    reason = ", as no correction that was tried helps" * bool(tried)
    untried = ", ".join([*suspects, *choices * (not tried), _UNTRIED])
    return f"{opening} The cause is unknown{reason}.{''.join(looks[:1])} Look for {untried}"
