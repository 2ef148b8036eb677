"""A wrong axis, which an image can fit well, so that the check of the fit would miss it."""

import numpy as np

from sr3gpu import _checks
from sr3gpu.tomo.geometry import is_full_turn
from sr3gpu.tomo.io import Scan

_VIEWS, _BLOCKS = 5, 16  # that are looked at, and along each side of them
_OCCUPIED = 0.05  # of the thickest block


def warn_of_a_side_mount(scan: Scan) -> None:
    """An object is held along the axis. In half-acquisition it leaves by one side too."""
    views, height, width = scan.shape
    if min(height, width) < _BLOCKS or is_full_turn(scan.geometry().angles):
        return
    rows = slice(None, None, (height - 1) // (_BLOCKS - 1))
    some = slice(None, None, -(-views // _VIEWS))
    try:
        parts = np.array_split(scan.read(rows, some)[0], _BLOCKS, axis=2)
    except ValueError:  # a damaged row is reported when its turn comes
        return
    blocks = np.stack([np.median(part, axis=2) for part in parts], axis=2)
    blocks -= np.percentile(blocks, 10, axis=(1, 2), keepdims=True)
    occupied = np.median(blocks, axis=0) > _OCCUPIED * blocks.max()
    if occupied[:, 0].any() != occupied[:, -1].any() and not occupied[[0, -1]].any():
        _checks.warn(
            "the object comes into the frames from one side, and not from above or below, so the "
            "axis is likely to be the other way: check `axis`, which is horizontal or vertical"
        )
