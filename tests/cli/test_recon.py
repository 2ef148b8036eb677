import json
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import tifffile

import sr3gpu as sg
from tests.support.oracles import relative_error
from tests.support.scans import DEGREES, TRUTH, counts, measured, write_data_exchange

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
        ({}, ["--rows", "a"], "--rows"),
        ({}, ["--lam", "-1"], "--lam"),
        ({}, ["--lam", "nan"], "--lam"),
        ({}, ["--every", "0"], "--every"),
        ({}, ["--center", "99"], "--center 99"),
        ({}, ["-o", "o.jpg"], ".tif"),
        ({}, ["-o", "nowhere/o.tif"], "cannot write"),
        ({}, ["-o", "scan.h5", "--overwrite"], "input"),
        ({"theta": None}, [], "no angles"),
        ({"data": np.full((45, 2, 32), np.nan)}, [], "NaN"),
        ({"data_white": np.ones((1, 2, 31))}, [], "the flats have shape"),
        ({}, ["--angles", "missing.txt"], "no file or range"),
        ({}, ["--source-origin", "100"], "both distances"),
        ({}, ["--size", "100000"], "GiB"),
        ({}, ["--workers", "2", "--scheduler", "x"], "only one"),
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


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "is empty"), (b"text", "is not an HDF5")],
)
def test_files_that_are_no_scans(run, content, message):
    if content is not None:
        Path("scan.h5").write_bytes(content)
    outcome = run("recon", "scan.h5", "-o", "o.tif")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err


def test_a_job_too_large_for_memory_is_refused_from_its_header(run, monkeypatch):
    monkeypatch.setattr("sr3gpu.tomo.pipeline.resources.free_memory", lambda: 8 * 2**30)
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", (9000, 9000, 12_000), "u2", chunks=True)
    outcome = run("recon", "scan.h5", "--angles", "0:180", "--device", "cpu", "-o", "o.tif")
    assert outcome.status == 2
    assert "needs 37.6 GiB" in outcome.err


def test_with_no_flags_everything_is_chosen_and_recorded(run):
    assert (
        run(
            "recon",
            write_data_exchange("scan.h5"),
            "--spacing",
            "0.5",
            "--device",
            "cpu",
            "-o",
            "o.h5",
        ).status
        == 0
    )
    report = json.loads(Path("o.json").read_text())
    assert report["center"] == pytest.approx(15.5, abs=0.2)
    assert Path("o.lam.png").exists()
    with h5py.File("o.h5") as file:
        assert file["exchange/data"].attrs["pixel_size"] == 0.5
    assert relative_error(read_h5("o.h5"), 2 * TRUTH) < 0.2


def test_an_unknown_centre_is_a_warning(run):
    outcome = run(
        "recon",
        write_data_exchange("scan.h5"),
        "--angles",
        "0:90",
        "--method",
        "fbp",
        "-o",
        "o.npy",
    )
    assert "warning: the centre cannot be found" in outcome.err
    assert json.loads(Path("o.json").read_text())["center_source"] == "assumed"


def test_a_second_format_keeps_the_first_ones_report(run):
    for name in ("o.tif", "o.npy"):
        assert (
            run("recon", write_data_exchange("scan.h5"), "--method", "fbp", "-o", name).status == 0
        )
    assert [json.loads(Path(name).read_text())["output"] for name in ("o.json", "o.npy.json")] == [
        "o.tif",
        "o.npy",
    ]


def test_someone_elses_json_is_left_alone(run):
    Path("scan.json").write_text("{}")
    for _ in range(2):
        assert (
            run(
                "recon",
                write_data_exchange("scan.h5"),
                "--method",
                "fbp",
                "-o",
                "scan.tif",
                "--overwrite",
            ).status
            == 0
        )
    assert Path("scan.json").read_text() == "{}"
    assert Path("scan.tif.json").exists()


def test_earlier_output_survives_without_overwrite(run):
    Path("o.npy").write_text("precious")
    command = ["recon", write_data_exchange("scan.h5"), "--method", "fbp", "-o", "o.npy"]
    assert run(*command).status == 2
    assert Path("o.npy").read_text() == "precious"
    assert run(*command, "--overwrite").status == 0
    assert np.load("o.npy").shape == (2, 32, 32)


@pytest.mark.parametrize(
    ("flags", "most"), [(["--center", "295.8", "--lam", "0.1"], 0.020), ([], 0.0165)]
)
@pytest.mark.slow
def test_the_tooth_predicts_its_unseen_views(run, scans, flags, most):
    assert (
        run(
            "recon", scans / "tooth_dx.h5", "--rows", "0:1", "--every", "6", *flags, "-o", "o.tif"
        ).status
        == 0
    )
    with h5py.File(scans / "tooth_dx.h5") as file:
        data, flat, dark = (file[f"exchange/data{name}"][:, 0] for name in ("", "_white", "_dark"))
        angles = np.deg2rad(file["exchange/theta"])
    sinogram = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    unseen = np.arange(len(angles)) % 6 > 0
    center = json.loads(Path("o.json").read_text())["center"]
    assert center == pytest.approx(295.8, abs=0.25)
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(angles[unseen], 640, center))
    assert relative_error(A @ tifffile.imread("o.tif")[0], sinogram[unseen]) <= most


@pytest.mark.slow
def test_the_helsinki_disc_predicts_its_unseen_views(run, scans):
    assert run("recon", *measured(scans, "htc"), "--every", "23", "-o", "o.npy").status == 0
    sinogram = scipy.io.loadmat(scans / "htc_ta_full.mat", simplify_cells=True)["CtDataFull"][
        "sinogram"
    ]
    unseen, image = np.arange(721) % 23 > 0, np.load("o.npy")[0]
    beam = sg.tomo.FanBeam(np.deg2rad(np.arange(721) / 2)[unseen], 560, 410.66, 553.74, spacing=0.2)
    assert relative_error(sg.tomo.Projector(beam) @ image, sinogram[unseen]) <= 0.0083
    assert 0.031 < np.median(image[image > 0.02]) < 0.036
