"""Binning, series of files, and the wording of messages."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import sr3gpu as sg
from tests.support.flawed import FULL, HALF, Specimen, jitter, noisy
from tests.support.oracles import relative_error
from tests.support.scans import DARK, DEGREES, FLAT, TRUTH, counts, write_data_exchange

QUICK = ["--lam", "1e-4", "--center", "15.5", "--device", "cpu"]


def report(name="o.json"):
    return json.loads(Path(name).read_text())


@pytest.mark.parametrize("flags", [[], ["--center", "50.3", "--shifts", "shifts.txt"]])
def test_binning_keeps_the_scans_own_pixels_in_flags_and_report(run, flags):
    specimen, shifts = Specimen(40), jitter(HALF, 3)
    np.savetxt("shifts.txt", shifts)
    np.save("scan.npy", noisy(np.stack([specimen.integrals(HALF, 99, 50.3 + shifts)] * 7, axis=1)))
    assert (
        run(
            "recon",
            "scan.npy",
            "--angles",
            "0:180",
            "--bin",
            "2",
            "--rows",
            "2:7",
            *flags,
            "-o",
            "o.npy",
        ).status
        == 0
    )
    assert (report()["center"], report()["pixel_size"]) == (pytest.approx(50.3, abs=0.15), 2)
    assert np.std(report()["shifts"] - shifts) < 0.15
    assert np.load("o.npy").shape == (2, 49, 49)
    assert relative_error(np.load("o.npy")[0], specimen.image(49, 2)) < 0.06


@pytest.mark.parametrize(
    ("output", "names", "beside"),
    [
        ("slices/", "slices/slice_0000{}.tif", "slices.json"),
        ("s_%04d.tif", "s_000{}.tif", "s.json"),
    ],
)
def test_a_file_for_each_slice(run, output, names, beside):
    command = ["recon", write_data_exchange("scan.h5"), *QUICK, "-o", output]
    assert run(*command).status == 0
    assert (
        relative_error(np.array([tifffile.imread(names.format(row)) for row in (0, 1)]), TRUTH)
        < 0.05
    )
    assert (report(beside)["complete"], list(Path().glob("*.partial"))) == (True, [])
    assert "exists" in run(*command).err
    assert "already complete" in run(*command, "--resume").err
    Path(names.format(1)).unlink()
    assert "truncated" in run(*command, "--resume").err
    assert run(*command, "--overwrite").status == 0


def test_a_series_with_a_failed_row_can_be_resumed(run):
    data = counts().astype(np.float32)
    data[:, 1] = np.nan
    command = ["recon", write_data_exchange("scan.h5", data=data), *QUICK, "-o", "slices/"]
    assert run(*command).status == 1
    assert np.isnan(tifffile.imread("slices/slice_00001.tif")).all()
    assert "1 of 2 slices done" in run(*command, "--resume").err


@pytest.mark.slow
def test_a_stack_in_memory_gives_what_the_command_does(run):
    assert (
        run("recon", write_data_exchange("scan.h5"), "--device", "cpu", "-o", "o.npy").status == 0
    )
    flat, dark = (np.full((2, 32), level) for level in (FLAT, DARK))
    options = {"angles": np.radians(DEGREES), "flats": flat, "darks": dark, "device": "cpu"}
    sg.tomo.reconstruct_volume(counts(), "array.npy", **options)
    np.testing.assert_allclose(np.load("array.npy"), np.load("o.npy"), atol=1e-6)
    with pytest.raises(ValueError, match="input has changed"):
        sg.tomo.reconstruct_volume(counts() + 1, "array.npy", resume=True, **options)
    pytest.importorskip("distributed")
    sg.tomo.reconstruct_volume(counts(), "spread.npy", workers=1, **options)
    np.testing.assert_allclose(np.load("spread.npy"), np.load("o.npy"), atol=1e-4)


def test_the_offset_of_a_signed_signal_is_removed(run):
    specimen = Specimen(25)
    np.save(
        "scan.npy", np.round(3e4 * specimen.integrals(HALF, 64, 31.5) - 31_900).astype(np.int16)
    )
    outcome = run("recon", "scan.npy", "--angles", "0:180", "-o", "o.npy")
    assert "Air reads -31900" in outcome.err
    assert relative_error(np.load("o.npy")[0], 3e4 * specimen.image(64)) < 0.06


def test_rows_far_from_the_middle_of_a_cone_draw_a_warning(run):
    np.save("scan.npy", np.stack([Specimen(12).integrals(FULL[::4], 32, 15.5, 100)] * 41, axis=1))
    fan = [
        "--angles",
        "0:360",
        "--source-origin",
        "100",
        "--source-detector",
        "200",
        "--spacing",
        "2",
    ]
    command = ["recon", "scan.npy", *fan, "--method", "fbp", "-o", "o.npy", "--overwrite", "--rows"]
    assert "cone angle of 11.3°" in run(*command, "0:1", "--cone", "off").err
    assert "is a cone that climbs by up to 11.3°" in run(*command, "0:1").err
    assert "cone" not in run(*command, "19:22", "--cone", "off").err
    assert "is a cone" in run(*command, "19:22").err  # as it is in the whole run


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tilt", "steep"], "not auto, off or a number"),
        (["--tilt", "80"], "--axis horizontal"),
        (["--tilt", "nan"], "finite"),
        (["--shifts", "none.txt"], "does not exist"),
        (["--shifts", "few.txt"], "3 shifts"),
        (["--bin", "20"], "--bin 20"),
        (["-o", "s_%d.h5"], "slice_%04d.tif"),
    ],
)
def test_bad_options_get_one_message(run, flags, message):
    Path("few.txt").write_text("1 2 3")
    outcome = run("recon", write_data_exchange("scan.h5"), "-o", "o.npy", *flags)
    assert (outcome.status, outcome.err.count("\n"), message in outcome.err) == (2, 1, True)


def test_only_the_command_line_spells_flags():
    package = Path(sg.__file__).parent
    for file in [*package.glob("tomo/**/*.py"), package / "backends" / "devices.py"]:
        assert not re.search(r"--[a-z]", file.read_text("utf-8")), file


@pytest.mark.parametrize("words", [["info", "scan.h5"], ["recon", "--help"]])
def test_output_in_a_windows_code_page(run, words):
    write_data_exchange("scan.h5")
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output([sys.executable, "-m", "sr3gpu", *words], env=environment)
    assert re.search("then -log|with lambda", " ".join(printed.decode("cp1252").split()))


def test_a_needle_that_lies_on_its_side_draws_a_warning(run):
    along, across = np.meshgrid(np.arange(40), np.arange(40) - 19.5)
    needle = np.sqrt(np.maximum(np.clip(30 - along, 0, 9) ** 2 - across**2, 0)) / 9
    np.save("scan.npy", np.stack([needle] * 31))
    command = ["info", "scan.npy", "--angles", "-75:75:inclusive", "--values", "line-integrals"]
    assert "check --axis" in run(*command).err
    assert "check --axis" not in run(*command, "--axis", "horizontal").err
