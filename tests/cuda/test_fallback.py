"""With no CuPy, and with the real CuPy on a machine that has no driver."""

import json
import sys
from pathlib import Path

import pytest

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
    elif request.getfixturevalue("real_cupy").is_available():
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


def test_doctor_says_why(run, reason):
    outcome = run("doctor")
    assert outcome.status == 0
    assert reason in outcome.out
    assert "numba" in outcome.out
