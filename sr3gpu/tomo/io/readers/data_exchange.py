"""Data Exchange, the HDF5 layout of the Advanced Photon Source."""

import h5py

from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.readers import hdf5


def recognises(file: h5py.File) -> bool:
    return "exchange" in file and "data" in list(file["exchange"])


def read(file: h5py.File, transposed: bool) -> Contents:
    axes = hdf5.text(hdf5.dataset(file, "/exchange/data"), "axes")
    transposed = transposed or axes == "y:theta:x"
    projections = hdf5.Dataset(file, "/exchange/data", transposed)
    contents = Contents("Data Exchange", projections, projections.files)

    def calibration(name: str) -> hdf5.Dataset | None:
        if name not in file or not hdf5.dataset(file, name).size:
            return None
        is_frame = file[name].shape == projections.shape[1:]
        frames = hdf5.Dataset(file, name, transposed and not is_frame, is_frame)
        contents.files += frames.files
        return frames

    contents.flats = calibration("/exchange/data_white")
    contents.darks = calibration("/exchange/data_dark")
    if getattr(file.get("/exchange/theta"), "size", None):
        contents.angles = hdf5.angles(file, "/exchange/theta")
    return contents
