"""What is assumed of the object."""

from sr3gpu.tomo.priors.base import TV, Prior, Refinement
from sr3gpu.tomo.priors.reweighted import Reweighted

REFINEMENTS: tuple[type[Refinement], ...] = (Reweighted,)
"""Held-out views compare each in turn with the best prior so far."""


def options_for(prior: Prior | None) -> dict[str, str]:
    """The keywords that ask for that kind of prior."""
    across = "off" if prior is None or prior.z_spacing is None else "on"
    refinements = {k.option: k.on if isinstance(prior, k) else k.off for k in REFINEMENTS}
    return {"across_slices": across, **refinements}
