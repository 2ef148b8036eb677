"""Pictures of results. Figures are made without pyplot, so no window or display is needed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sr3gpu._types import Array
from sr3gpu.backends import to_host

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["reconstructions"]


def reconstructions(images: Mapping[str, Array]) -> Figure:
    """Titled images side by side, all on the grey scale of the first."""
    from matplotlib.figure import Figure

    arrays = {title: to_host(image) for title, image in images.items()}
    side = 4.5 if len(arrays) > 1 else 7.5
    figure = Figure(figsize=(side * len(arrays) + 1, side + 0.3), layout="constrained")
    low, high = np.percentile(next(iter(arrays.values())), [0.1, 99.9])
    axes = figure.subplots(1, len(arrays), squeeze=False)[0]
    for panel, (title, image) in zip(axes, arrays.items(), strict=True):
        shown = panel.imshow(image, cmap="gray", vmin=low, vmax=high)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=axes, shrink=0.8)
    return figure
