"""Each output, read back without the library that wrote it."""

import json
import struct
import xml.etree.ElementTree as ET
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from sr3gpu import tomo
from sr3gpu.problems import shepp_logan
from sr3gpu.tomo.volume import store
from sr3gpu.tomo.volume.export import ome_zarr

ANGLES, SIZE = np.linspace(0, np.pi, 12, endpoint=False), 70
MICROMETRES = [30, 20, 20]
FLAGS = ["--method", "fbp", "--center", 34.5, "--device", "cpu"]


@pytest.fixture
def recon(run):
    """Of five rows with a pitch of 20 µm across, and 30 along the axis."""
    volume = shepp_logan(SIZE) * np.linspace(0.01, 0.02, 5)[:, None, None]
    with h5py.File("a<b&c.nx", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = 1e4 * np.exp(-(tomo.Projector(tomo.ParallelBeam(ANGLES, SIZE)) @ volume))
        detector["image_key"] = np.zeros(12, int)
        file["entry/sample/rotation_angle"] = np.degrees(ANGLES)
        for name, size in ("x", 20), ("y", 30):
            detector.create_dataset(f"{name}_pixel_size", data=size).attrs["units"] = "um"

    def invoke(output, *flags):
        return run("recon", "a<b&c.nx", *FLAGS, "-o", output, *flags)

    assert invoke("wanted.npy").status == 0
    return invoke


def tiff(path):
    with Image.open(path) as file:
        tags = dict(file.tag_v2)
        return np.array([np.array(page) for page in ImageSequence.Iterator(file)]), tags


def imagej(path):
    volume, tags = tiff(path)
    keys = dict(line.split("=") for line in tags[270].strip().splitlines())
    assert (keys["unit"], tags[296], "ImageJ" in keys) == ("cm", 3, True)
    return volume, 1e4 * np.array(
        [float(keys["spacing"]), 1 / float(tags[283]), 1 / float(tags[282])]
    )


def ome_tiff(path):
    volume, tags = tiff(path)
    pixels = ET.fromstring(tags[270].encode("latin-1")).find("{*}Image/{*}Pixels").attrib
    assert [int(pixels[f"Size{axis}"]) for axis in "ZYXCT"] == [*volume.shape, 1, 1]
    assert {pixels[f"PhysicalSize{axis}Unit"] for axis in "ZYX"} == {"µm"}
    return volume, [float(pixels[f"PhysicalSize{axis}"]) for axis in "ZYX"]


def mrc(path):
    data = Path(path).read_bytes()
    *shape, mode = struct.unpack_from("<4i", data)
    volume = np.frombuffer(data, {2: "<f4", 6: "<u2"}[mode], offset=1024).reshape(shape[::-1])
    figures = volume.min(), volume.max(), volume.mean()
    assert struct.unpack_from("<3f", data, 76) == pytest.approx(figures, rel=1e-4)
    cell = np.divide(struct.unpack_from("<3f", data, 40), struct.unpack_from("<3i", data, 28))
    return volume, cell[::-1] / 1e4


def zarr(path, level=0):
    (described,) = json.loads(Path(path, ".zattrs").read_text())["multiscales"]
    assert [(axis["name"], axis["unit"]) for axis in described["axes"]] == [
        (a, "micrometer") for a in "zyx"
    ]
    folder = Path(path, (dataset := described["datasets"][level])["path"])
    layout = json.loads((folder / ".zarray").read_text())
    chunk = imagecodecs.blosc_decode((folder / "0/0/0").read_bytes())
    volume = np.frombuffer(chunk, layout["dtype"]).reshape(layout["shape"])
    return volume, dataset["coordinateTransformations"][0]["scale"]


def hdf5(path):
    with h5py.File(path) as file:
        return file["exchange/data"][()], file["exchange/data"].attrs["element_size_um"]


def series(path):
    images, sizes = zip(*map(imagej, sorted(Path(path).iterdir())), strict=True)
    return np.concatenate(images), sizes[0]


READERS = {
    "v.tif": imagej,
    "v.ome.tif": ome_tiff,
    "v.mrc": mrc,
    "v.ome.zarr": zarr,
    "v.h5": hdf5,
    "v/": series,
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_values_axes_and_voxels(recon, name, dtype):
    assert recon(name, "--dtype", dtype).status == 0
    (volume, sides), wanted = READERS[name](name), np.load("wanted.npy")
    np.testing.assert_allclose(sides, MICROMETRES, rtol=1e-5)
    assert volume.dtype == dtype
    (report,) = (json.loads(path.read_text()) for path in Path().glob("v*.json"))
    if dtype == "float32":
        np.testing.assert_array_equal(volume, wanted)
    else:
        low, high = report["window"]
        step = (high - low) / 65535
        np.testing.assert_allclose(low + step * volume, wanted.clip(low, high), atol=0.51 * step)
        assert report["clipped"] == pytest.approx(
            np.mean((wanted < low) | (wanted > high)), abs=1e-4
        )
    assert not list(Path().glob("*.partial"))
    assert "already complete" in recon(name, "--dtype", dtype, "--resume").err
    assert (
        "another --dtype"
        in recon(name, "--dtype", "uint16" if dtype == "float32" else "float32", "--resume").err
    )
    assert recon(name, "--overwrite").status == 0


def test_a_given_window(recon):
    assert "clips" in recon("v.npy", "--dtype", "uint8", "--window", "-0.1:0.41").err
    wanted = np.rint((np.load("wanted.npy").astype(float).clip(-0.1, 0.41) + 0.1) / 0.002)
    np.testing.assert_array_equal(np.load("v.npy"), wanted)


def test_the_pyramid_holds_means(recon):
    recon("v.ome.zarr")
    coarse, sides = zarr("v.ome.zarr", 1)
    wanted = np.load("wanted.npy")[:4].reshape(2, 2, 35, 2, 35, 2).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(coarse, wanted, atol=1e-6)
    assert sides == [60, 40, 40]


@pytest.mark.parametrize("name", ["v.ome.tif", "v.mrc", "v.ome.zarr"])
def test_a_stopped_run_resumes(recon, monkeypatch, name):
    def save(self, *args, original=store.Store.save):
        original(self, *args)
        if len(self.finished) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", save)
        assert (recon(name).status, Path(name).exists()) == (130, False)
    assert "2 of 5" in recon(name, "--resume").err
    np.testing.assert_array_equal(READERS[name](name)[0], np.load("wanted.npy"))


def test_a_full_disk_leaves_the_earlier_output(recon, monkeypatch):
    def fail(*args):
        raise OSError("No space left on device")

    recon("v.ome.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(ome_zarr, "_fill", fail)
        assert recon("v.ome.zarr", "--overwrite", "--dtype", "uint8").status == 1
    assert zarr("v.ome.zarr")[0].dtype == np.float32
    assert "5 of 5" in recon("v.ome.zarr", "--resume", "--dtype", "uint8").err
    assert zarr("v.ome.zarr")[0].dtype == np.uint8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["v.tif", "--window", "0:1"], "add --dtype uint16"),
        (["v.tif", "--dtype", "uint8", "--window", "1:0"], "the lower first"),
        (["v.tif", "--dtype", "uint8", "--window", "0:inf"], "two attenuations"),
        (["v.mrc", "--dtype", "uint8"], "no unsigned bytes"),
        (["mine.zarr", "--overwrite"], "a folder"),
    ],
)
def test_bad_outputs_are_refused(recon, flags, message):
    Path("mine.zarr").mkdir()
    outcome = recon(*flags)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_tiff_of_one_slice_is_still_a_volume(recon):
    assert recon("v.tif", "--rows", "2").status == 0
    with tifffile.TiffFile("v.tif") as file:
        assert (file.asarray().shape, file.imagej_metadata["spacing"]) == ((1, SIZE, SIZE), 0.003)
