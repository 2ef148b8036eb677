"""Whole processes, beside an earlier release that is taken from the repository's history."""

import io
import json
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from bench.workloads import QUICK, distance, full, peak_memory_of, python
from tests.support.scans import measured, write_data_exchange

ROOT, EARLIER = Path(__file__).parents[1], "5f52802"
SIZE, VIEWS, ROWS = full((2048, 1500, 4), (32, 30, 2))
COMMAND = "import runpy; os.chdir(sys.argv.pop(1)); runpy.run_module('sr3gpu', None, '__main__')"


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    archive = subprocess.run(["git", "archive", EARLIER, "sr3gpu", "kernels"], cwd=ROOT, stdout=-1)
    if archive.returncode or QUICK:
        pytest.skip("the earlier release is not in this clone, or is not worth compiling")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := tmp_path_factory.mktemp("earlier"), filter="data")
    return folder


@pytest.fixture(params=["sr3gpu", EARLIER])
def release(request):
    """Its name, and the code that makes a new process import it."""
    folder = ROOT if request.param == "sr3gpu" else request.getfixturevalue("earlier")
    return request.param, f"import os, sys; sys.path.insert(0, {str(folder)!r})\n"


@pytest.fixture(scope="module")
def volumes(tmp_path_factory):
    """A folder in which each release leaves its volume for the next to compare with."""
    return tmp_path_factory.mktemp("volumes")


@pytest.mark.parametrize("method", ["fbp", "sr3"])
@pytest.mark.parametrize("name", ["tooth", "htc", "neutron", "pin"])
def test_a_measured_scan(timed, benchmark, name, method, release, scans, volumes):
    if QUICK:
        pytest.skip("a measured scan cannot be made small")
    (who, prelude), stem = release, f"{name}_{method}"
    words = "recon", *measured(scans, name), "--method", method, "--overwrite"
    study = f"`sr3gpu recon --method {method}` on the {name} scan, as a whole process"
    command = prelude + COMMAND, volumes, *words, "-o", f"{stem}_{who}.npy"
    timed(lambda: python(*command), study, who=who, rounds=3)
    if len(both := [np.load(path) for path in volumes.glob(f"{stem}_*.npy")]) == 2:
        benchmark.extra_info["note"] = f"the two volumes are {distance(*both):.1e} apart"


@pytest.mark.skipif(QUICK, reason="compiling takes as long however small the problem")
def test_the_first_demo(timed, release, tmp_path):
    (who, prelude), caches = release, map(str, range(9))

    def demo():
        python(prelude + COMMAND, tmp_path, "demo", NUMBA_CACHE_DIR=str(tmp_path / next(caches)))

    timed(demo, "The first `sr3gpu demo`, which compiles", who=who, rounds=3)


SLICE = """
import numpy as np, sr3gpu as sg
sinogram = np.load(sys.argv[1])
geometry = sg.tomo.ParallelBeam(np.arange(len(sinogram)) * np.pi / len(sinogram), sinogram.shape[1])
np.save(sys.argv[3], sg.tomo.reconstruct(sinogram, geometry, float(sys.argv[2]) or None).x)
"""


@pytest.fixture(scope="module", params=[VIEWS, full(120, 12)])
def foam(request, tmp_path_factory):
    """Its views, file and automatic λ, and the minimiser with Joseph's projector."""
    sinogram, geometry, _ = phantoms.scan("foam", SIZE, request.param, 0.01)
    np.save(path := tmp_path_factory.mktemp("foam") / "scan.npy", sinogram)
    lam = sg.tomo.reconstruct(sinogram, geometry).lam
    return request.param, path, lam, sg.tomo.reconstruct(sinogram, geometry, lam, tol=1e-2).x


@pytest.mark.parametrize("how", ["given", "automatic"])
def test_a_slice(timed, benchmark, foam, how, release, tmp_path):
    (who, prelude), (views, path, lam, best), image = release, foam, tmp_path / "x.npy"
    study = f"Foam, {SIZE}² × {views} views, λ {how}, as a whole process"
    arguments = prelude + SLICE, path, lam if how == "given" else 0, image
    peak = timed(lambda: peak_memory_of(*arguments), study, who=who, rounds=1)
    away = f", {distance(np.load(image), best):.2%} from the minimiser" * (how == "given")
    benchmark.extra_info["note"] = f"{peak:.2f} GiB at the peak{away}"


def test_the_hosts_work(timed, benchmark, tmp_path):
    if missing := python("from tests.support.mock_gpu import *; print(install() or '', end='')"):
        pytest.skip(f"the mock driver needs {missing}")
    scans = [counts_of(tmp_path / "small.h5", 1, 128, 96)]
    scans += [counts_of(tmp_path / f"{rows}.h5", rows) for rows in (1, ROWS)]
    code = "import sys; from bench import host_work; host_work.main(*sys.argv[1:])"
    found = timed(
        lambda: json.loads(python(code, tmp_path / "o.npy", 0.7, *scans, OMP_NUM_THREADS="1")),
        f"The host's core-seconds for a row of {SIZE} columns × {VIEWS} views, on the mock driver",
        who="sr3gpu",
        rounds=1,
        warm=False,
    )
    note = "{reads:g} waits a row; after the first row, {plans} plans and {mallocs} allocations"
    benchmark.extra_info |= {"seconds": found["seconds"], "note": note.format(**found)}


def counts_of(path, rows, size=SIZE, views=VIEWS, flat=20_000):
    size, views = min(size, SIZE), min(views, VIEWS)
    light = flat * np.exp(-phantoms.scan("foam", size, views, 0).sinogram / size)
    counts = np.random.default_rng(0).poisson(light, (rows, views, size))
    return write_data_exchange(
        path,
        data=counts.swapaxes(0, 1).astype(np.uint16),
        data_white=np.full((2, rows, size), flat, np.uint16),
        data_dark=np.zeros((2, rows, size), np.uint16),
        theta=np.arange(views) * 180 / views,
    )
