"""Memory and start-up, each in a new process."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bench.workloads import QUICK, full, noisy_scan

SOLVE = """
import resource, sys, sr3gpu as sg
from bench.workloads import noisy_scan

size, views, method = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
def watch(state):
    if state.iteration in (9, 17):
        unit = 2**30 if sys.platform == "darwin" else 2**20
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
    return state.iteration == 17
A, b = noisy_scan(size, views)
sg.tomo.reconstruct(b, A.geometry, size / 50, method=method, tol=0, callback=watch)
"""


def python(*args, **settings):
    environment, root = {**os.environ, **settings}, Path(__file__).parents[1]
    return subprocess.check_output(
        [sys.executable, "-c", *map(str, args)], cwd=root, env=environment, text=True
    )


@pytest.mark.parametrize(
    ("size", "method"), full([(2048, "sr3"), (2048, "admm"), (4096, "sr3")], [(16, "sr3")])
)
def test_peak_memory(timed, benchmark, size, method):
    output = timed(
        lambda: python(SOLVE, size, full(90, 4), method),
        "memory",
        rounds=1,
        warm=False,
        size=size,
        who=method,
    )
    benchmark.extra_info["peaks"] = [float(line) for line in output.split()]


VOLUME = """
import resource, sys, sr3gpu as sg
from sr3gpu.tomo.volume import resources

scan, output, how = sys.argv[1:]
if how == "one by one":
    resources.slices_at_once = lambda *args: 1
workers = int(how[0]) if "worker" in how else None
scan = sg.tomo.load(scan, angles="0:180")
sg.tomo.reconstruct_volume(scan, output, lam=scan.shape[2] / 50, workers=workers)
unit = 2**30 if sys.platform == "darwin" else 2**20
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
"""
SIZE, VIEWS, SLICES = full((256, 90, 40), (16, 8, 10))
RUNS = [
    ("default", SLICES // 10),
    ("default", SLICES),
    ("one by one", SLICES),
    ("1 worker", SLICES),
    ("2 workers", SLICES),
]


@pytest.mark.parametrize(("how", "slices"), full(RUNS, RUNS[:1]))
def test_volume(timed, benchmark, tmp_path, how, slices):
    np.save(tmp_path / "scan.npy", np.repeat(noisy_scan(SIZE, VIEWS)[1][:, None], slices, axis=1))
    facts = {"who": f"{SIZE}² × {VIEWS} views, {how}", "slices": slices}
    output = timed(
        lambda: python(VOLUME, tmp_path / "scan.npy", tmp_path / "o.tif", how),
        "volume",
        rounds=1,
        warm=False,
        **facts,
    )
    benchmark.extra_info["peak"] = float(output)


@pytest.mark.parametrize("statement", ["import sr3gpu", "from sr3gpu import sr3"])
def test_import(timed, statement):
    timed(lambda: python(statement), "start-up", who=f"`{statement}`, with Python's own start")


@pytest.mark.skipif(QUICK, reason="compiling takes as long however small the problem")
@pytest.mark.parametrize("who", ["first run, which compiles", "later runs"])
def test_first_run(timed, tmp_path_factory, who):
    cache = str(tmp_path_factory.getbasetemp() / "numba")
    timed(
        lambda: python(SOLVE, 32, 8, "sr3", NUMBA_CACHE_DIR=cache),
        "start-up",
        rounds=1,
        warm=False,
        who=f"a 32² solve: {who}",
    )
