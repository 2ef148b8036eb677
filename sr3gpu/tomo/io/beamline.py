"""The energy, the distance and the pitch that phase retrieval needs, from an HDF5 file."""

import re
from pathlib import Path

import numpy as np

from sr3gpu.tomo.io.contents import millimetres
from sr3gpu.tomo.io.readers import hdf5

_KEV = {"ev": 1e-3, "kev": 1.0}
# The ends of their paths in NXtomo and Data Exchange, with the most telling first.
_NAMES = {
    "energy": ["incident_energy", "(monochromator|beam)/energy"],
    "distance": ["propagation_distance", "(camera|detector)_distance", "detector/distance"],
    "pitch": ["objective/resolution", "actual_pixel_size_x", "detector/x_actual_pixel_size"],
}


def read(path: Path) -> dict[str, float]:
    """In keV and millimetres. A number with no unit is left out, as a guess would go unseen."""
    found = {}
    with hdf5.opened(path) as file:
        datasets = dict(hdf5.walk(file))
        for name, patterns in _NAMES.items():
            for key in (k for end in patterns for k in datasets if re.search(f"/{end}$", k)):
                unit, dataset = hdf5.text(datasets[key], "units", "unit"), datasets[key]
                scale = _KEV.get(unit.strip().lower()) if name == "energy" else millimetres(unit)
                is_number = dataset.dtype.kind in "uif" and dataset.size and dataset.ndim < 2
                if scale and is_number and 0 < (value := float(np.median(dataset[()]))) < np.inf:
                    found[name] = scale * value
                    break
    return found
