"""With no CuPy, and with the real CuPy on a machine that has no driver."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import sr3gpu as sg
from sr3gpu.backends import devices, installation
from sr3gpu.cli import timings
from tests.support.oracles import relative_error
from tests.support.scans import write_data_exchange


class _NoCupy:
    @staticmethod
    def find_spec(name, path, target):
        if name == "cupy":
            raise ModuleNotFoundError(name, name=name)


@pytest.fixture(params=["CuPy is not installed", "CuPy finds no usable GPU"])
def reason(request, monkeypatch):
    if "installed" in request.param:
        monkeypatch.delitem(sys.modules, "cupy", raising=False)
        monkeypatch.setattr(sys, "meta_path", [_NoCupy, *sys.meta_path])
    elif request.getfixturevalue("bare_cupy").is_available():
        pytest.skip("this machine has a GPU")
    return request.param


def recon(run, device):
    return run(
        "recon", write_data_exchange("s.h5"), "--method", "fbp", "--device", device, "-o", "o.npy"
    )


def test_auto_falls_back_with_one_line(run, reason):
    outcome = recon(run, "auto")
    assert outcome.status == 0
    assert outcome.err.count(f"Using the CPU, as {reason}") == 1
    assert json.loads(Path("o.json").read_text())["device"] == "cpu"


def test_cuda_refuses_with_the_cure(run, reason):
    outcome = recon(run, "cuda")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert reason in outcome.err
    assert "install" in outcome.err
    assert not Path("o.npy").exists()


def test_doctor_times_a_slice_on_the_cpu_if_it_must(run, reason, monkeypatch):
    monkeypatch.setattr("sr3gpu.cli.timings.SIZE", 48)
    monkeypatch.setattr("sr3gpu.cli.timings.VIEWS", 40)
    outcome = run("doctor", "--bench")
    errors = re.findall(r"\| sr3gpu, .* \| ([\d.]+) \|", outcome.out)
    assert (outcome.status, "on the CPU" in outcome.out) == (0, True)
    assert float(errors[2]) == pytest.approx(float(errors[1]), abs=0.02)  # two stops of 1%
    assert float(errors[1]) < float(errors[0]) / 2


def test_astras_rows_reconstruct_the_same_image(monkeypatch):
    """With its CPU code in place of its CUDA code, which takes the same calls."""
    astra = pytest.importorskip("astra")
    create = astra.create_projector
    monkeypatch.setattr(astra, "create_projector", lambda kind, *args: create("linear", *args))
    trial = timings._Trial(48, 60, "cpu")
    image = trial.theirs(astra, "SIRT", 200)
    assert relative_error(sg.tomo.Projector(trial._geometry) @ image, trial._sinogram) < 0.02


def test_doctor_says_why(run, reason):
    outcome = run("doctor")
    assert outcome.status == 0
    assert reason in outcome.out
    assert "numba" in outcome.out


@pytest.mark.parametrize(
    ("listing", "advice"),
    [
        ("7.0, 580.65.06\n", "cuda12 extra, as CUDA 13 cannot compile for sm_70"),
        ("8.0, 580.65.06\n", "cuda13 extra$"),
        ("12.0, 580.65.06\n7.0, 580.65.06\n", "cuda12 extra, as"),
        ("8.6, 550.54\n", "cuda12 extra$"),
        ("[N/A], 470.1\n", "cuda13 extra, or cuda12 for a card older than Turing"),
    ],
)
def test_the_advice_follows_the_oldest_card(listing, advice, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *args, **options: SimpleNamespace(stdout=listing))
    assert re.search(advice, installation.installation_advice())


def test_cuda_13_compiles_for_no_card_older_than_is_advised(bare_cupy):
    if bare_cupy.cuda.nvrtc.getVersion()[0] != 13:
        pytest.skip("another version of CUDA")
    oldest = min(bare_cupy.cuda.nvrtc.getSupportedArchs())
    assert [installation.Card(sm, 13).newest_cuda for sm in (oldest - 1, oldest)] == [12, 13]


def test_a_v100_with_cuda_13_is_told_to_change_to_12(cupy, monkeypatch):
    def fail(*args):
        raise RuntimeError("invalid value for --gpu-architecture")

    v100 = type("V100", (cupy.cuda.Device,), {"compute_capability": "70"})()
    monkeypatch.setattr("sr3gpu.backends.cuda.CudaBackend.norm", fail)
    monkeypatch.setattr(cupy.cuda, "Device", lambda *gpu: v100)
    assert "uninstall CuPy and install sr3gpu's cuda12 extra" in devices.cuda_obstacle()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "obstacle"), [("HOME", "no usable GPU|None"), ("CUPY_CACHE_DIR", "set CUPY_CACHE_DIR")]
)
def test_a_folder_that_cannot_hold_the_kernels(bare_cupy, tmp_path, name, obstacle):
    (tmp_path / "file").touch()  # which stops even root
    environment = {key: value for key, value in os.environ.items() if key != "CUPY_CACHE_DIR"}
    script = "from sr3gpu.backends import devices; print(devices.cuda_obstacle())"
    environment[name] = str(tmp_path / "file" / "folder")
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert re.search(obstacle, said)
