"""Every format gives the line integrals and angles of the same small scan."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from sr3gpu.tomo import FanBeam, load
from tests.support.scans import DARK, DEGREES, FLAT, counts, write_data_exchange

COUNTS = counts()
WANTED = -np.log((COUNTS - float(DARK)) / (FLAT - DARK))
FLATS, DARKS = (np.full((2, 2, 32), level, np.uint16) for level in (FLAT, DARK))
GREY = {"photometric": "minisblack"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_is_the_scan(scan, wanted=WANTED):
    np.testing.assert_allclose(scan.angles, np.deg2rad(DEGREES), atol=1e-6)
    values, weights = scan.read()
    assert (values.dtype, weights.min()) == (np.float32, 1)
    np.testing.assert_allclose(values, wanted, atol=2e-5)
    np.testing.assert_array_equal(
        scan.read(slice(-1, None), slice(1, None, 3))[0], values[1::3, -1:]
    )


@pytest.mark.parametrize("name", ["scan.h5", "scan.HDF5", "scan"])
def test_data_exchange(name):
    assert_is_the_scan(load(write_data_exchange(name, data=COUNTS.astype(">u2"))))


def test_angles_in_radians_are_recognised_aloud():
    with pytest.warns(UserWarning, match="taken for radians"):
        assert_is_the_scan(load(write_data_exchange("a.h5", theta=np.deg2rad(DEGREES))))
    assert_is_the_scan(load("a.h5", angle_unit="radians"))


def test_plain_hdf5_with_named_datasets():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset(
            "a/sinos", data=COUNTS.swapaxes(0, 1), chunks=(2, 5, 32), compression="gzip"
        )
        file["white"], file["black"], file["turn"] = FLATS, DARKS[0], DEGREES
    with pytest.raises(ValueError, match=r"`dataset` \(/a/sinos"):
        load("a.h5")
    assert_is_the_scan(
        load(
            "a.h5", dataset="a/sinos", transpose=True, flats="/white", darks="black", angles="/turn"
        )
    )


def test_nxtomo_as_the_nxtomo_package_writes_it():
    nxtomo, pint = pytest.importorskip("nxtomo"), pytest.importorskip("pint")
    units, written = pint.get_application_registry(), nxtomo.NXtomo()
    written.instrument.detector.data = np.concatenate([DARKS, FLATS, COUNTS, COUNTS[:2], FLATS])
    written.instrument.detector.image_key_control = [2, 2, 1, 1, *[0] * len(COUNTS), -1, -1, 1, 1]
    written.sample.rotation_angle = np.r_[0, 0, 0, 0, DEGREES, 90, 0, 0, 0] * units.degree
    written.instrument.detector.x_pixel_size = 6.5 * units.micrometer
    written.save("a.nx", "entry0000")
    assert_is_the_scan(load("a.nx"))
    assert load("a.nx").geometry().spacing == pytest.approx(0.0065)
    written.save("a.nx", "entry0001")
    with pytest.raises(ValueError, match="several scans"):
        load("a.nx")
    assert_is_the_scan(load("a.nx", dataset="/entry0001/instrument/detector/data"))


def test_the_diad_file(scans):
    scan = load(scans / "diad_nexus" / "k11-18014.nxs")
    with h5py.File(scan.path) as file:
        frames, angles = (
            file["/entry/imaging/data"][()].astype(float),
            file["/entry/imaging/gts_theta_value"][()],
        )
        key = file["/entry/instrument/imaging/image_key"][()]
    dark, (before, after) = frames[key == 2].mean(axis=0), np.split(frames[key == 1], 2)
    # The flats that follow the scan have 1.5% more light, and a few pixels of the darks jump.
    times = (np.arange(3001)[:, None, None] + 0.5) / 3001
    for reader, share, rtol in [(scan.with_flats(robust=False), 0.5, 1e-7), (scan, times, 2e-4)]:
        flat = before.mean(axis=0) + share * (after - before).mean(axis=0)
        (values, weights), signal, beam = reader.read(), frames[key == 0] - dark, flat - dark
        np.testing.assert_array_equal(weights, (signal > 0) & (beam > 0))
        np.testing.assert_allclose(
            (np.exp(-values) * beam)[weights > 0], signal[weights > 0], rtol, atol=0.02
        )
    np.testing.assert_allclose(scan.angles, np.deg2rad(angles[key == 0]))


def test_a_missing_source_of_a_virtual_dataset_is_not_read_as_zeros():
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource("gone.h5", "data", COUNTS.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(ValueError, match=r"gone\.h5, which is missing"):
        load("a.h5")


TIFF_OPTIONS = [
    {},
    {"byteorder": ">"},
    {"compression": "lzw"},
    {"compression": "zlib"},
    {"bigtiff": True},
    {"metadata": None},
]


@pytest.mark.parametrize("options", TIFF_OPTIONS, ids=str)
def test_tiff_stack_and_sinogram(options):
    for name, array in [
        ("a.TIF", COUNTS),
        ("flat.tiff", FLATS),
        ("dark.tif", DARKS[0]),
        ("sino.tif", WANTED[:, 0].T),
    ]:
        tifffile.imwrite(name, array, **GREY, **options)
    assert_is_the_scan(load("a.TIF", flats="flat.tiff", darks="dark.tif", angles="0:180"))
    assert_is_the_scan(load("sino.tif", transpose=True, angles="0:176:inclusive"), WANTED[:, :1])


def test_tiff_folder_in_natural_order():
    Path("scan/raw").mkdir(parents=True)
    for number, frame in enumerate(COUNTS):
        tifffile.imwrite(f"scan/raw/p_{number}.{'TIF' if number % 2 else 'tiff'}", frame)
    for name, frame in [("flat_1", FLATS[0]), ("flat_2", FLATS[1]), ("Dark", DARKS[0])]:
        tifffile.imwrite(f"scan/{name}.tif", frame)
    Path("scan/raw/._p_1.TIF").write_text("from macOS")
    assert_is_the_scan(load("scan", angles=np.deg2rad(DEGREES)))
    assert_is_the_scan(load("scan/raw", angles="0:180", flats="scan/flat_*", darks="scan/Dark.tif"))


@pytest.mark.parametrize(
    "stored",
    [WANTED, np.exp(-WANTED), 5000 * np.exp(-WANTED), np.asfortranarray(WANTED.astype(">f4"))],
    ids=["line integrals", "transmissions", "counts with no flat", "foreign"],
)
def test_the_kind_of_values_is_inferred(stored):
    np.save("a.npy", stored)
    assert_is_the_scan(load("a.npy", angles="0:180"))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_counts_with_a_dead_border_are_still_counts(dtype):
    stored = np.pad(COUNTS - DARK, [(0, 0), (0, 0), (3, 3)]).astype(dtype)
    np.save("a.npy", stored)
    np.testing.assert_allclose(load("a.npy").read()[0][..., 3:-3], WANTED, atol=1e-3)


def test_files_named_by_their_angles_are_in_order():
    for number, name in enumerate(["-10", "-2.5", "0", "0.25", "0.5", "3"]):
        tifffile.imwrite(f"p_{name}.tif", np.full((2, 5), number, np.float32), **GREY)
    np.testing.assert_array_equal(load(".", values="line-integrals").read()[0][:, 0, 0], range(6))


def test_missing_files_draw_a_warning():
    for number in (0, 1, 2, 3, 7, 8):
        tifffile.imwrite(f"p_{number}.tif", COUNTS[number])
    with pytest.warns(UserWarning, match="missing after p_3"):
        load(".")


def test_featureless_values_need_a_flag():
    np.save("a.npy", np.full((45, 32), 0.5))
    with pytest.raises(ValueError, match="`values="):
        load("a.npy").read()
    assert load("a.npy", values="line-integrals").read()[0].max() == 0.5


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_helsinki_matlab_files(version):
    parameters = {
        "angles": DEGREES,
        "distanceSourceOrigin": 400.0,
        "distanceSourceDetector": 550.0,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    if version == "5":
        scipy.io.savemat(
            "a.mat", {"CtDataLimited": {"sinogram": WANTED[:, 0], "parameters": parameters}}
        )
    else:
        with h5py.File("a.mat", "w", userblock_size=512) as file:
            file["CtDataFull/sinogram"] = WANTED[:, 0].T
            for name, value in parameters.items():
                file[f"CtDataFull/parameters/{name}"] = np.atleast_2d(value).T
            file["CtDataFull/parameters/distanceUnit"] = np.array([[109], [109]], np.uint16)
            file["CtDataFull/parameters/distanceUnit"].attrs["MATLAB_class"] = np.bytes_("char")
        with Path("a.mat").open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")
    scan = load("a.mat")
    assert_is_the_scan(scan, WANTED[:, :1])
    assert isinstance(geometry := scan.geometry(), FanBeam)
    assert (geometry.source_origin, geometry.source_detector, geometry.spacing) == (400, 550, 0.2)


WRITERS = {
    "a.h5": write_data_exchange,
    "a.npy": lambda name: np.save(name, COUNTS),
    "a.mat": lambda name: scipy.io.savemat(name, {"CtData": {"sinogram": WANTED[:, 0]}}),
    "stack.tif": lambda name: tifffile.imwrite(name, COUNTS, **GREY),
    "pages.tif": lambda name: tifffile.imwrite(
        name, COUNTS, **GREY, compression="zlib", metadata=None
    ),
    "sinogram.tif": lambda name: tifffile.imwrite(name, COUNTS[:, 0]),
}


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files_are_refused(name, share):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        load(name, angles="0:180").read()
