"""Memory and start-up, each in a new process."""

import numpy as np
import pytest

from bench.workloads import QUICK, full, noisy_scan, peak_memory_of, python

SOLVE = """
import sys, sr3gpu as sg
from bench.workloads import noisy_scan

size, views = int(sys.argv[1]), int(sys.argv[2])
A, b = noisy_scan(size, views)
sg.tomo.reconstruct(b, A.geometry, size / 50, callback=lambda state: state.iteration == 4)
"""


def test_peak_memory(timed, benchmark):
    size, views = full((4096, 90), (16, 4))
    facts = {"who": f"{size}² × {views} views, λ given", "rounds": 1, "warm": False}
    peak = timed(lambda: peak_memory_of(SOLVE, size, views), "memory", **facts)
    benchmark.extra_info["peak"] = peak


VOLUME = """
import sys, sr3gpu as sg

scan, output, how = sys.argv[1:]
workers = int(how[0]) if "worker" in how else None
scan = sg.tomo.load(scan, angles="0:180")
sg.tomo.reconstruct_volume(scan, output, lam=scan.shape[2] / 50, workers=workers)
"""
SIZE, VIEWS, SLICES = full((256, 90, 40), (16, 8, 10))
RUNS = [
    ("default", SLICES // 10),
    ("default", SLICES),
    ("1 worker", SLICES),
    ("2 workers", SLICES),
]


@pytest.mark.parametrize(("how", "slices"), full(RUNS, RUNS[:1]))
def test_volume(timed, benchmark, tmp_path, how, slices):
    np.save(tmp_path / "scan.npy", np.repeat(noisy_scan(SIZE, VIEWS)[1][:, None], slices, axis=1))
    facts = {"who": f"{SIZE}² × {VIEWS} views, {how}", "slices": slices}
    benchmark.extra_info["peak"] = timed(
        lambda: peak_memory_of(VOLUME, tmp_path / "scan.npy", tmp_path / "o.tif", how),
        "volume",
        rounds=1,
        warm=False,
        **facts,
    )


@pytest.mark.parametrize("statement", ["import sr3gpu", "from sr3gpu import sr3"])
def test_import(timed, statement):
    timed(lambda: python(statement), "start-up", who=f"`{statement}`, with Python's own start")


@pytest.mark.skipif(QUICK, reason="compiling takes as long however small the problem")
@pytest.mark.parametrize("who", ["first run, which compiles", "later runs"])
def test_first_run(timed, tmp_path_factory, who):
    cache = str(tmp_path_factory.getbasetemp() / "numba")
    timed(
        lambda: python(SOLVE, 32, 8, NUMBA_CACHE_DIR=cache),
        "start-up",
        rounds=1,
        warm=False,
        who=f"a 32² solve: {who}",
    )
