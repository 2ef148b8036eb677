import json
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import tifffile

import sr3gpu as sg
from tests.support.oracles import relative_error
from tests.support.scans import DEGREES, TRUTH, counts, write_data_exchange

SETTINGS = ["--lam", "1e-4", "--center", "15.5", "--device", "cpu"]


def read_h5(path):
    with h5py.File(path) as file:
        return file["exchange/data"][()]


@pytest.mark.parametrize(
    ("name", "read"), [("o.tif", tifffile.imread), ("o.NPY", np.load), ("o.h5", read_h5)]
)
def test_writes_the_volume_a_preview_and_a_report(run, name, read):
    outcome = run("recon", write_data_exchange("scan.h5"), *SETTINGS, "-o", name)
    assert outcome.status == 0
    assert "100%" in outcome.err
    volume, report = read(name), json.loads(Path("o.json").read_text())
    assert (volume.shape, volume.dtype) == ((2, 32, 32), np.float32)
    assert relative_error(volume, TRUTH) < 0.05
    assert {"kappa", "iterations", "seconds"} < set(report)
    assert [report[key] for key in ("center", "lam", "device", "converged")] == [
        15.5,
        1e-4,
        "cpu",
        True,
    ]
    assert matplotlib.image.imread("o.png").std() > 0.1


def test_dead_pixels_are_masked_and_counted(run):
    data = counts().astype(np.float32)
    data[3, 0, 9], data[20, 0, 17] = 0, np.nan
    outcome = run(
        "recon", write_data_exchange("scan.h5", data=data), *SETTINGS, "--rows", "0", "-o", "o.npy"
    )
    assert "Masked 2 " in outcome.err
    assert relative_error(np.load("o.npy"), TRUTH[0]) < 0.05


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, ["--rows", "1:3"], "--rows 1:3"),
        ({}, ["--rows", "a"], "--rows a"),
        ({}, ["--lam", "-1"], "--lam"),
        ({}, ["--lam", "nan"], "--lam"),
        ({}, ["--every", "0"], "--every"),
        ({}, ["--center", "99"], "--center 99"),
        ({}, ["-o", "o.jpg"], ".tif"),
        ({}, ["-o", "nowhere/o.tif"], "cannot write"),
        ({}, ["-o", "scan.h5", "--overwrite"], "input"),
        ({"theta": DEGREES[1:]}, [], "44 angles for 45"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(run, changes, flags, message):
    outcome = run(
        "recon", write_data_exchange("scan.h5", **changes), *SETTINGS, "-o", "o.tif", *flags
    )
    assert outcome.status == 2
    assert message in outcome.err
    assert outcome.err.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["scan.h5"]


def test_earlier_output_survives_without_overwrite(run):
    Path("o.npy").write_text("precious")
    command = ["recon", write_data_exchange("scan.h5"), "--method", "fbp", "-o", "o.npy"]
    assert run(*command).status == 2
    assert Path("o.npy").read_text() == "precious"
    assert run(*command, "--overwrite").status == 0
    assert np.load("o.npy").shape == (2, 32, 32)


def test_the_tooth_predicts_its_unseen_views(run, scans):
    flags = ["--rows", "0:1", "--every", "6", "--center", "295.8", "--lam", "0.1"]
    assert run("recon", scans / "tooth_dx.h5", *flags, "-o", "tooth.tif").status == 0
    with h5py.File(scans / "tooth_dx.h5") as file:
        data, flat, dark = (file[f"exchange/data{name}"][:, 0] for name in ("", "_white", "_dark"))
        angles = np.deg2rad(file["exchange/theta"])
    measured = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    unseen = np.arange(len(angles)) % 6 > 0
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(angles[unseen], 640, 295.8))
    assert relative_error(A @ tifffile.imread("tooth.tif")[0], measured[unseen]) <= 0.020
