"""A small simulated scan, and files that hold it."""

import h5py
import numpy as np

import sr3gpu as sg
from sr3gpu.problems import shepp_logan

DEGREES = np.arange(0.0, 180, 4)
TRUTH = np.stack([0.05 * shepp_logan(32), 0.1 * shepp_logan(32).T])
DARK, FLAT = 100, 40_100


def counts():
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(np.deg2rad(DEGREES), 32))
    sinograms = np.stack([A @ image for image in TRUTH], axis=1)
    return np.round(DARK + (FLAT - DARK) * np.exp(-sinograms)).astype(np.uint16)


def write_data_exchange(path, **changes):
    datasets = {
        "data": counts(),
        "data_white": np.full((3, 2, 32), FLAT, np.uint16),
        "data_dark": np.full((2, 2, 32), DARK, np.uint16),
        "theta": DEGREES,
    }
    with h5py.File(path, "w") as file:
        for name, value in (datasets | changes).items():
            if value is not None:
                file[f"exchange/{name}"] = value
    return path


def measured(folder, name):
    """The command-line arguments that open one of the measured scans."""
    pin = folder / "i13_pin_tiffs"
    return {
        "tooth": [folder / "tooth_dx.h5"],
        "htc": [folder / "htc_ta_full.mat"],
        "pin": [pin, "--angles", pin / "angles_projections.txt"],
        "neutron": [folder / "neutron_rods_360.tif", "--angles", "0:360:inclusive"],
    }[name]
