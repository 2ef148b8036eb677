"""Lab scanners' folders, as they are."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from sr3gpu.tomo import load
from tests.tomo.io.test_awkward_files import NIKON, SKYSCAN

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("error::UserWarning")]

WAYGATE = """[General]
Comment=Maß in µm
[Geometry]
FDD=482.0
FOD=120.5
VoxelSizeX=0.05
VoxelSizeY=0.1
CalibValue=-0.5
cx=15.5
cy=1.25
Tilt=0.000
[CT]
NumberImages=45
RotationSector=360.0
[Trajectory]
Active=0
[CalibValue]
NumberImages=18
[Image]
DimX=32
DimY=4
FreeRay=2000
[CalibImages]
GainImg=S:\\scans\\part_bright_60kV.tif
OffsetImg=S:\\scans\\part_Dark_3000.tif
[Detector]
PixelsizeX=0.1
"""
FILES = {"xtekct": NIKON, "log": SKYSCAN.partition("[Recon")[0], "pca": WAYGATE}


def write(names, level=1000):
    """Each frame reads one more than the last."""
    for k, name in enumerate(names):
        Path("scan", name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(f"scan/{name}.tif", np.full((4, 32), level + k, np.uint16))


def series(pattern, count=45, level=1000):
    write([pattern % (k + 1) for k in range(count)], level)


def scanner(suffix, more="", name="part"):
    text = FILES[suffix].replace("=part", f"={name}") + more
    Path(f"scan/{name}.{suffix}").write_text(text, "latin-1")


def levels(scan, views=slice(None)):
    return scan.exposure(slice(0, 1), views).stored[:, 0, 0].tolist()


def facts(*args, **keywords):
    return dict(load(*args, **keywords).describe())


@pytest.mark.parametrize("views", [45, 46])
@pytest.mark.parametrize("path", ["scan", "scan/part.pca", "scan/part0*"])
def test_waygate(path, views):
    series("part%05d", views)
    write(["part_bright_60kV", "part_bright_80kV", "part_Dark_3000"], 50)
    scanner("pca")
    beam = (scan := load(path)).geometry()
    assert (beam.spacing, beam.source_origin, beam.source_detector) == (0.2, 120.5, 482)
    np.testing.assert_allclose(scan.angles, np.radians(8 * np.arange(views)))
    np.testing.assert_allclose(scan.read()[0][0], np.log(2), rtol=1e-6)
    assert scan.row_pitch == pytest.approx(0.1)
    found = facts(path)
    assert (found["Central ray"], found["Given centre"]) == ("meets row 1.25", "column 15")
    assert found["Beam"].startswith("cone")


@pytest.mark.parametrize(
    ("suffix", "more", "label", "text"),
    [
        ("xtekct", "ObjectTilt=-30", "Laminography", "the axis leans by -30°"),
        ("xtekct", "ObjectOffsetX=0.1", "Given centre", "column 17.5"),
        (
            "xtekct",
            "CentreOfRotationTop=.3\nCentreOfRotationBottom=.5",
            "Given centre",
            "column 17.5",
        ),
        ("xtekct", "CentreOfRotationTop=0\nCentreOfRotationBottom=.2", "Given roll", "14.0362°"),
        ("xtekct", "ObjectRoll=0.4", "Given roll", "0.4°"),
        ("xtekct", "ObjectOffsetX=0\nDetectorOffsetY=0.0", "Given centre", None),
        ("log", "Optical Axis (line)=  3\nCameraXYRatio=1.003", "Central ray", "meets row 3"),
        ("log", "Image Rotation=-0.35\nScanning Trajectory=ROUND", "Given roll", "-0.35°"),
    ],
)
def test_alignment(suffix, more, label, text):
    series("part_%04d")
    scanner(suffix, more)
    assert facts("scan").get(label) == text


@pytest.mark.parametrize(
    ("suffix", "more", "message"),
    [
        ("xtekct", "DetectorOffsetY=2", "DetectorOffsetY=2.*`center_row`"),
        ("xtekct", "HelicalPitch=3.5", "HelicalPitch.*`vectors`"),
        ("xtekct", "DetectorPixelsY=9", "9 rows, but there are 4"),
        ("log", "Scanning Trajectory=SPIRAL", "SPIRAL"),
        ("pca", "[Helix]\nActive=1", r"Active=1 under \[Helix\]"),
    ],
)
def test_unused_keys_draw_a_warning(suffix, more, message):
    series("part_%04d")
    scanner(suffix, more)
    with pytest.warns(UserWarning, match=message):
        load("scan")


def test_missing_and_absurd_keys_are_named():
    series("part_%04d")
    Path("scan/part.pca").write_text(WAYGATE.replace("FOD", "F"), "latin-1")
    with pytest.raises(ValueError, match=r"no positive FOD.*`source_origin`"):
        load("scan")
    Path("scan/part.pca").unlink()
    scanner("xtekct", "ObjectTilt=120")
    with pytest.raises(ValueError, match=r"ObjectTilt.*`laminography`"):
        load("scan")
    assert "Laminography" not in facts("scan", laminography=0)


def test_a_nikons_second_file_may_differ_in_its_centre():
    series("part_%04d")
    scanner("xtekct")
    before = load("scan").fingerprint()
    Path("scan/part_recon.xtekct").write_text(NIKON + "ObjectOffsetX=0.1")
    assert load("scan").fingerprint() == before


def test_a_skyscan_in_parts():
    for part in (0, 1):
        series(f"fish~0{part}%08d", level=1000 * (part + 1))
        more = f"Filename Prefix=fish~0{part}\nOptical Axis (line)={part}"
        scanner("log", more, f"fish~0{part}")
    scanner("log", "Filename Prefix=fish", "fish")
    for path in ("scan/fish~01.log", "scan/fish~01*.tif"):
        assert levels(load(path)) == list(range(2000, 2045))
        assert facts(path)["Central ray"] == "meets row 1"
    for path in ("scan", "scan/fish.log", "scan/*.tif"):
        with pytest.raises(ValueError, match=r"parts \(fish~00, fish~01\).*fish~00\.log"):
            load(path)


@pytest.mark.parametrize("name", ["bone", "flatfish"])
def test_what_a_skyscan_leaves_is_ignored(name):
    series(f"{name}%08d")
    series(f"{name}_Rec/{name}_rec%08d", 50, 7)
    series(f"{name}_arc%08d", 3, 7)
    write([f"{name}_spr"], 7)
    scanner("log", f"Filename Prefix={name}", name)
    scanner("log", f"Filename Prefix={name}", f"{name}_Rec/{name}_rec")
    for path in ("scan", f"scan/{name}.log"):
        assert (levels(load(path)), facts(path)["Flats"]) == (list(range(1000, 1045)), "none")


def test_one_prefix_may_start_another():
    for name, level in [("bone1", 1000), ("bone10", 2000)]:
        series(f"{name}%04d", level=level)
        scanner("log", f"Filename Prefix={name}\nFilename Index Length=4", name)
    assert levels(load("scan/bone1.log")) == list(range(1000, 1045))
    assert levels(load("scan/bone10.log")) == list(range(2000, 2045))


@pytest.mark.parametrize("calibration", [None, "", "{}_"])
@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize(
    "name", ["flatfish", "white_shark_tooth", "DC_motor", "weld_ref", "dark_ale"]
)
def test_a_sample_named_like_a_flat(name, described, calibration):
    series(f"{name}_%04d")
    if calibration is not None:
        series(calibration.format(name) + "white_%02d", 3)
        series(calibration.format(name) + "dark_%02d", 2)
    if described:
        scanner("xtekct", name=name)
    found = facts("scan")
    assert found["Projections"].startswith("45 views")
    assert (found["Flats"], found["Darks"]) == (
        ("none",) * 2 if calibration is None else ("3", "2")
    )


def test_calibrations_alone_are_no_scan():
    series("flat_field_%d", 5)
    with pytest.raises(ValueError, match="no TIFF, FITS or EDF projections"):
        load("scan")
    series("part_flat_%d", 5)
    series("part_dark_%d", 4)
    with pytest.raises(ValueError, match="several series"):
        load("scan")


def test_a_pattern_takes_only_its_own_flats():
    for name, flats in [("s1", 2), ("s2", 3), ("flatfish", 4)]:
        series(f"{name}_%04d", 9)
        series(f"{name}_flat_%04d", flats)
    assert [facts(f"scan/{name}_0*")["Flats"] for name in ("s1", "s2", "flatfish")] == [*"234"]
    with pytest.raises(FileNotFoundError, match="matches no"):
        load("scan/s3*")


GOLDEN, INTERLACED = np.arange(20) * 111.2461, np.arange(20) * 7 % 20 * 9.0


@pytest.mark.parametrize(
    ("form", "named", "listed"),
    [
        ("p_{0:.4f}_{1:03d}", GOLDEN % 180, GOLDEN % 180),
        ("p_{0:.1f}_{1:03d}", GOLDEN % 180, GOLDEN),
        ("p_{0:.0f}_{1}", GOLDEN % 180, 5 - GOLDEN % 180),
        ("{0:.2f}deg", GOLDEN % 180 - 90, GOLDEN % 180 - 90),
        ("p_{0:.1f}_{1}", INTERLACED, INTERLACED),
        ("p_{0:.0f}_{1}", INTERLACED / 9, INTERLACED / 9),
        ("p_{0:.1f}_{1}", 171 - 9.0 * np.arange(20), 171 - 9.0 * np.arange(20)),
        ("p_{0:.1f}mA_{1}", 200 + np.sin(GOLDEN), 9.0 * np.arange(20)),
        ("p_{1}", INTERLACED / 9, INTERLACED / 9),
    ],
)
def test_frames_go_with_their_angles(form, named, listed):
    write([form.format(angle, k) for k, angle in enumerate(named)])
    np.savetxt("angles.txt", listed)
    scan = load("scan", angles="angles.txt", values="counts")
    assert levels(scan) == list(range(1000, 1020))
    assert levels(scan, slice(1, None, 3)) == list(range(1001, 1020, 3))


@pytest.mark.parametrize("angles", ["0:180", "171:0:inclusive", "10:190"])
def test_a_range_sweeps_through_angles_in_names(angles):
    write([f"p_{angle:.1f}_{k}" for k, angle in enumerate(INTERLACED)])
    scan = load("scan", angles=angles, values="counts")
    assert levels(scan) == list(1000 + np.argsort(INTERLACED))


def test_angles_from_names():
    write([f"p_{angle:.4f}_{k}" for k, angle in enumerate(GOLDEN % 180)])
    assert "`angles=names`" in facts("scan")["Note"]
    with pytest.warns(UserWarning, match="angles='names'"):
        load("scan", angles="0:180")
    scan = load("scan", angles="names", values="counts")
    wanted = GOLDEN[np.array(levels(scan)) - 1000] % 180
    np.testing.assert_allclose(np.degrees(scan.angles), wanted, atol=1e-4)


def test_another_programs_pca_file_is_passed_over():
    series("part_%04d")
    Path("scan/part.pca").write_text("components=3")
    assert facts("scan")["Beam"] == "parallel"
