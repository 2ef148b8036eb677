"""Zeiss's .txrm files."""

import pickle
import struct
from pathlib import Path

import numpy as np
import olefile
import pytest

from sr3gpu.tomo import load
from sr3gpu.tomo.io.readers import zeiss

pytestmark = pytest.mark.usefixtures("run")

END, NONE, SECTOR = 0xFFFFFFFE, 0xFFFFFFFF, 512


def write_ole(path, streams):
    """A compound file, whose large streams each lie in two pieces, the second first."""
    body, small, fat, minifat, entries = bytearray(), bytearray(), [], [], []

    def store(data, space=body, table=fat, size=SECTOR):
        count = -(-len(data) // size)
        places = len(table) + np.roll(np.arange(count), count // 2)
        for piece in np.argsort(places):
            space += data[piece * size : (piece + 1) * size].ljust(size, b"\0")
            table.append([*places, END][piece + 1])
        return places[0]

    def add(name, content):
        entries.append(entry := [name, 1, NONE, NONE, 0, 0])
        number = len(entries) - 1
        if isinstance(content, dict):
            for child in content.items():
                new = add(*child)
                entries[new][2], entry[3] = entry[3], new
        else:
            where = (small, minifat, 64) if len(content) < 4096 else ()
            entry[1], entry[4:] = 2, (store(content, *where), len(content))
        return number

    tree = {}
    for name, values in streams.items():
        storage, stream = name.split("/")
        tree.setdefault(storage, {})[stream] = values.tobytes()
    add("Root Entry", tree)
    entries[0][1], entries[0][4:] = 5, (store(bytes(small)), len(small))
    table = store(np.array(minifat, "<u4").tobytes())
    directory = store(
        b"".join(
            struct.pack("<64sHBB", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1)
            + struct.pack("<III36xIQ", NONE, *rest)
            for name, kind, *rest in entries
        )
    )
    count, first = len(fat) // 127 + 1, len(fat)
    body += np.array(fat + [0xFFFFFFFD] * count, "<u4").tobytes().ljust(count * SECTOR, b"\xff")
    sizes = count, directory, 0, 4096, table, -(-len(minifat) // 128), END, 0
    header = olefile.MAGIC + struct.pack("<16x5H10x8I", 62, 3, 0xFFFE, 9, 6, *sizes)
    header += np.arange(first, first + count, dtype="<u4").tobytes()
    Path(path).write_bytes(header.ljust(SECTOR, b"\xff") + body)


def write_scan(views=5, rows=50, **changes):
    frames = np.random.default_rng(0).integers(500, 900, (views, rows, 47)).astype("<u2")
    integers = {"NoOfImages": views, "ImageHeight": rows, "ImageWidth": 47, "DataType": 5}
    floats = {"Angles": 3 * np.arange(views), "PixelSize": 2}
    floats |= {"StoRADistance": [-10] * views, "DtoRADistance": [30] * views}
    info = {key: np.int32(value) for key, value in (integers | {"XrayGeometry": 1}).items()}
    info |= {key: np.float32(value) for key, value in floats.items()} | changes
    streams = {f"ImageInfo/{key}": value for key, value in info.items() if value is not None}
    streams |= {f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)}
    streams["ReferenceData/Image"] = np.full((rows, 47), 1000, "<f4")
    streams["ReferenceData/DataType"] = np.int32(10)
    streams["Alignment/X-Shifts"] = np.arange(views, dtype="<f4")
    streams["Alignment/Y-Shifts"] = np.full(views, -0.5, "<f4")
    write_ole("scan.txrm", streams)
    return -np.log(frames / 1000)


@pytest.mark.parametrize(("views", "rows"), [(5, 50), (102, 2)])
def test_a_cone(views, rows):
    wanted = write_scan(views, rows)
    beam = (scan := pickle.loads(pickle.dumps(load("scan.txrm")))).geometry()
    assert (beam.spacing, beam.source_origin, beam.source_detector) == (0.008, 10, 40)
    np.testing.assert_allclose(scan.angles, np.radians(3 * np.arange(views)))
    for part in (slice(None), slice(1, 40, 7), slice(-1, None)):
        np.testing.assert_allclose(scan.read(part, slice(1, 4))[0], wanted[1:4, part], atol=1e-6)
    np.testing.assert_allclose(scan.read()[0], wanted, atol=1e-6)
    assert zeiss.read(scan.path, True).shifts[3].tolist() == [-3, 0.5]
    turned = dict(load("scan.txrm", axis="horizontal").describe())
    assert turned["Given shifts"] == f"up to 0.5 columns and {views - 1} rows"


def test_flaws_are_named():
    write_scan(ImagesTaken=np.int32(4))
    with pytest.warns(UserWarning, match="stopped after 4 of its 5"):
        assert load("scan.txrm").shape[0] == 4
    write_scan(AcquisitionMode=np.int32(2))
    with pytest.raises(ValueError, match="holds slices"):
        load("scan.txrm")
    write_scan(StoRADistance=None)
    with pytest.raises(ValueError, match="no positive ImageInfo/StoRADistance"):
        load("scan.txrm")
    load("scan.txrm", angles="0:180", spacing=1, source_origin=9, source_detector=20)
    write_scan(ImageWidth=np.int32(48))
    with pytest.raises(ValueError, match="damaged"):
        load("scan.txrm")


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.9])
def test_a_truncated_file(share):
    write_scan()
    scan, whole = load("scan.txrm"), Path("scan.txrm").read_bytes()
    Path("scan.txrm").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="damaged"):
        load("scan.txrm")
    if share < 0.9:
        with pytest.raises(ValueError, match="truncated"):
            scan.read()


def test_the_measured_file(scans):
    scan = load(scans / "zeiss_chip.txrm")
    with olefile.OleFileIO(str(scan.path)) as file:
        last = np.frombuffer(file.openstream("ImageData1/Image7").read(), "<u2")
    np.testing.assert_array_equal(scan.exposure(slice(None), slice(6, 7)).stored.ravel(), last)
    assert (scan.shape, dict(scan.describe())["Beam"]) == ((7, 256, 256), "parallel")
    assert scan.geometry().spacing == pytest.approx(0.15578948e-3)
    assert np.degrees(scan.angles[0]) == pytest.approx(-45.018)
