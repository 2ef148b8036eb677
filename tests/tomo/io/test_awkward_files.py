"""Files as instruments really leave them are read, or refused for their true cause."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from sr3gpu.tomo import FanBeam, ParallelBeam, load
from tests.support.scans import DEGREES, write_data_exchange
from tests.tomo.io.test_formats import COUNTS, DARKS, FLATS, WANTED, assert_is_the_scan

pytestmark = pytest.mark.usefixtures("run")  # for its empty folder


@pytest.mark.parametrize("name", ["Bitshuffle", "LZ4", "Blosc", "Zstd"])
def test_compression_plugins(name):
    with h5py.File(write_data_exchange("scan.h5", data=None), "r+") as file:
        file.create_dataset("exchange/data", data=COUNTS, **getattr(hdf5plugin, name)())
    assert_is_the_scan(load("scan.h5"))
    if name == "Zstd":  # in a process in which no test has registered them
        subprocess.run(
            [sys.executable, "-c", "import sr3gpu; sr3gpu.tomo.load('scan.h5').read()"], check=True
        )


def virtual(path, name, source, inner="data"):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource(str(source), inner, COUNTS.shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout)


def test_nested_virtual_datasets():
    virtual(write_data_exchange("scan.h5", data=None), "exchange/data", "middle.h5")
    virtual("middle.h5", "data", "frames.h5")
    with pytest.raises(ValueError, match=r"frames\.h5, which is missing"):
        load("scan.h5")
    with h5py.File("frames.h5", "w") as file:
        file["other"] = COUNTS
    with pytest.raises(ValueError, match=r"frames\.h5, which has no such dataset"):
        load("scan.h5")
    with h5py.File("frames.h5", "w") as file:
        file["data"] = COUNTS
    assert_is_the_scan(load("scan.h5"))


def test_a_moved_folder_with_absolute_sources():
    Path("old").mkdir()
    with h5py.File("old/frames.h5", "w") as file:
        file["data"] = COUNTS
    virtual(
        write_data_exchange("old/scan.h5", data=None),
        "exchange/data",
        Path("old/frames.h5").absolute(),
    )
    shutil.move("old", "new")
    assert_is_the_scan(load("new/scan.h5"))


@pytest.mark.parametrize("swmr", [True, False])
def test_a_file_that_is_being_written(swmr):
    with (
        h5py.File("scan.h5", "w", libver="latest") as new,
        h5py.File(write_data_exchange("o.h5")) as old,
    ):
        old.copy("exchange", new)
    script = "import h5py; f = h5py.File('scan.h5', 'r+', libver='latest');"
    script += "f.swmr_mode = True;" * swmr + "print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        try:
            if swmr:
                assert_is_the_scan(load("scan.h5"))
            else:
                with pytest.raises(ValueError, match="in use by a program"):
                    load("scan.h5")
        finally:
            writer.communicate(b"\n")


def nxtomo(unit):
    with h5py.File("scan.nx", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = COUNTS, np.zeros(len(COUNTS), int)
        detector["x_pixel_size"], file["entry/sample/rotation_angle"] = 6.5, DEGREES
        detector["x_pixel_size"].attrs["units"] = unit
    return load("scan.nx")


@pytest.mark.parametrize(
    "unit",
    [
        "microns",
        "Micrometre",
        "μm",
        np.bytes_(b"\xb5m"),
        np.array([b"um"]),
        ["micrometers"],
        b"\xb5m",
    ],
)
def test_units_of_the_pixel_size(unit):
    assert nxtomo(unit).geometry().spacing == pytest.approx(0.0065)


def test_an_unknown_unit_draws_a_warning():
    with pytest.warns(UserWarning, match="unknown unit 'thou'"):
        assert nxtomo("thou").geometry().spacing == 1


def test_a_folder_that_is_one_ome_tiff():
    Path("scan").mkdir()
    planes = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="p_{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(len(COUNTS))
    )
    for k, frame in enumerate(COUNTS):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint16" SizeX="32" SizeY="2" SizeZ="45" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"scan/p_{k}.ome.tif", frame, description=description, metadata=None)
    assert tifffile.imread("scan/p_0.ome.tif").shape == COUNTS.shape
    assert_is_the_scan(load("scan", angles="0:180", flats=FLATS, darks=DARKS))


def test_variables_of_a_matlab_file():
    scipy.io.savemat("scan.mat", {"p": COUNTS, "setup": {"theta": DEGREES}, "w": FLATS, "d": DARKS})
    assert_is_the_scan(load("scan.mat", dataset="p", angles="setup.theta", flats="w", darks="d"))


def test_an_archive():
    np.savez_compressed("scan.npz", tomo=COUNTS, flats=FLATS, darks=DARKS, theta=DEGREES)
    assert_is_the_scan(load("scan.npz"))
    np.savez("scan.npz", a=COUNTS, b=FLATS, c=DARKS, t=DEGREES)
    with pytest.raises(ValueError, match=r"`dataset` \(a, b, c, t\)"):
        load("scan.npz")
    assert_is_the_scan(load("scan.npz", dataset="a", flats="b", darks="c", angles="t"))


@pytest.mark.parametrize("degrees", [np.arange(45) * 111.246, np.arange(45) * 24.1])
def test_many_turns_in_degrees_draw_no_warning(degrees):
    with warnings.catch_warnings(action="error"):
        angles = load(write_data_exchange("scan.h5", theta=degrees)).geometry().angles
    np.testing.assert_allclose(np.exp(1j * angles), np.exp(1j * np.radians(degrees)))


@pytest.mark.parametrize("suffix", [".rawtlt", ".tlt"])
def test_a_tilt_series_with_a_horizontal_axis(suffix):
    with mrcfile.new("scan.mrc") as file:
        file.set_data(WANTED.swapaxes(1, 2).astype(np.float32))
        file.voxel_size = 33.6
    np.savetxt(f"scan{suffix}", DEGREES)
    scan = load("scan.mrc", axis="horizontal")
    assert_is_the_scan(scan)
    assert (scan.geometry().spacing, scan.unit) == (pytest.approx(3.36), "nm")
    Path("scan.mrc").write_bytes(Path("scan.mrc").read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        load("scan.mrc")


def write_frame(path, frame):
    if path.endswith(".fits"):
        pytest.importorskip("astropy.io.fits").writeto(path, frame)
    elif path.endswith(".edf"):
        pytest.importorskip("fabio.edfimage").EdfImage(frame).write(path)
    else:
        tifffile.imwrite(path, frame)


def write_folder(suffix, **stacks):
    Path("scan").mkdir()
    for name, stack in stacks.items():
        for number, frame in enumerate(stack):
            write_frame(f"scan/{name}_{number:04d}{suffix}", frame)


@pytest.mark.parametrize(("suffix", "module"), [(".fits", "astropy.io.fits"), (".edf", "fabio")])
def test_folders_of_other_images(suffix, module, monkeypatch):
    write_folder(suffix, proj=COUNTS, ob=FLATS, dark=DARKS)
    assert_is_the_scan(load("scan", angles="0:180"))
    last = Path(f"scan/proj_0044{suffix}")
    last.write_bytes(last.read_bytes()[: 2900 if suffix == ".fits" else -20])
    with pytest.raises(ValueError, match="truncated"):
        load("scan").read()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"install sr3gpu's {suffix[1:]} extra"):
        load("scan")


NIKON = """[XTekCT]
Name=part
SrcToObject=120.5
SrcToDetector=482
DetectorPixelsX=32
DetectorPixelSizeX=0.2
WhiteLevel=40100
Projections=45
InitialAngle=0
AngularStep=4
Units=mm
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=  100.0
[Acquisition]
Number Of Files=   45
Number Of Columns=   32
Camera binning=2x2
Object to Source (mm)=120.5
Camera to Source (mm)=482.0
Image Pixel Size (um)=50.00
Rotation Step (deg)=4.000
[Reconstruction]
Rotation Step (deg)=8.000
"""
FORMS = {
    "plain": str.encode,
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "micro sign": lambda text: text.replace("(um)", "(µm)").replace("=", " = ").encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "text"), [("part.xtekct", NIKON), ("part.log", SKYSCAN)], ids=["Nikon", "SkyScan"]
)
def test_a_scanners_file_gives_the_geometry(name, text, form):
    write_folder(".tif", part=COUNTS)
    Path("scan/notes.log").write_text("copied on Monday=yes")
    Path("scan", name).write_bytes(FORMS[form](text))
    for scan in (load("scan"), load(f"scan/{name}")):
        beam = scan.geometry()
        assert (type(beam), scan.unit) == (FanBeam, "mm")
        assert (beam.spacing, beam.source_origin, beam.source_detector) == pytest.approx(
            (0.2, 120.5, 482)
        )
        assert_is_the_scan(scan, -np.log(COUNTS / 40100))


def test_a_skyscan_starts_at_the_angle_in_its_log():
    write_folder(".tif", part=COUNTS)
    text = SKYSCAN.replace("[Recon", "Scanning Start Angle=12.5\n[Recon")
    Path("scan/part.log").write_text(text)
    np.testing.assert_allclose(load("scan").angles, np.radians(12.5 + DEGREES))


def test_a_nikons_measured_angles_come_first():
    write_folder(".tif", part=COUNTS)
    Path("scan/part.xtekct").write_text(NIKON.replace("AngularStep=4", "AngularStep=5"))
    rows = "".join(f"{k + 1}\t{angle:.3f}\t{k / 2}\n" for k, angle in enumerate(DEGREES))
    Path("scan/_ctdata.txt").write_text(
        f"Projections\tFrames\n45\t1\nProjection\tAngle(deg)\tTime(s)\n{rows}"
    )
    np.testing.assert_allclose(load("scan").angles, np.radians(DEGREES))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("SrcToObject=120.5\n", "", "no positive SrcToObject"),
        ("=482", "=1,482.0", "not a plain number"),
        ("Projections=45", "Projections=90", "lists 90 projections"),
        ("PixelsX=32", "PixelsX=64", "is for 64 columns"),
        ("Units=mm", "Units=in", "unknown Units"),
        ("Name=part", "AngularStep=8", "both 8 and 4"),
    ],
)
def test_a_scanners_file_that_does_not_fit_is_refused(right, wrong, message):
    write_folder(".tif", part=COUNTS)
    Path("scan/part.xtekct").write_text(NIKON.replace(right, wrong))
    with pytest.raises(ValueError, match=message):
        load("scan")
    given = load("scan", angles="0:180", spacing=1, source_origin=90, source_detector=99)
    assert given.geometry().source_origin == 90


def test_a_log_that_holds_nothing_is_not_passed_over():
    write_folder(".tif", part=COUNTS)
    Path("scan/part.log").touch()
    with pytest.warns(UserWarning, match=r"part\.log is empty"):
        load("scan")
    Path("scan/part.log").write_text("done=yes")
    with pytest.raises(ValueError, match="no scanner's geometry"):
        load("scan/part.log")


def test_arrays_are_scans_too():
    dask = pytest.importorskip("dask.array")
    for stack in (COUNTS, dask.from_array(COUNTS)):
        scan = load(stack, angles=np.radians(DEGREES), flats=FLATS, darks=DARKS[0])
        assert_is_the_scan(scan)
        assert isinstance(scan.geometry(), ParallelBeam)
    with pytest.raises(ValueError, match="the flats have shape"):
        load(COUNTS, flats=FLATS[..., 1:])
