import multiprocessing
import os
import platform
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.backends import backend_for
from sr3gpu.backends.cpu import vectors
from tests.support.orbits import orbit


def test_long_float32_sums_are_accurate():
    x = np.full(20_000_000, 0.1, np.float32)
    assert backend_for(x).norm(x) == pytest.approx(0.1 * x.size**0.5, rel=1e-6)
    assert sg.L1(1)(x) == pytest.approx(2e6, rel=1e-6)


def projection(size=400):
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(np.linspace(0, 3, 9), size))
    return A.T @ (A @ np.random.default_rng(0).random((size, size), np.float32))


def rolled_cone():
    A = sg.tomo.Projector(orbit("rolled", 40, 44, 48), (36, 44, 40))
    return A.T @ (A @ np.random.default_rng(0).random(A.in_shape, np.float32))


def vector_loops():
    """Both planar beams and the cosine filter, one after another, and then a cone."""
    fan = sg.tomo.Projector(sg.tomo.FanBeam(np.linspace(0, 6, 19), 70, 150, 200))
    image = fan.T @ (fan @ projection(70))
    gains = np.linspace(1, 2, 77 * 78, dtype=np.float32).reshape(77, 78)  # with radices 11 and 13
    filtered = backend_for(image).cosine_filter(gains, image.shape)(image, image)
    return np.append(filtered, rolled_cone())


@pytest.mark.parametrize("work", [projection, rolled_cone])
def test_projections_do_not_depend_on_the_thread_count(work):
    threads, threaded = numba.get_num_threads(), work()
    numba.set_num_threads(1)
    try:
        np.testing.assert_array_equal(work(), threaded)
    finally:
        numba.set_num_threads(threads)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_survive_a_fork():
    wanted = projection()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(
            pool.apply_async(sg.L1(0).prox, (np.tile(wanted, 4),)).get(60), np.tile(wanted, 4)
        )


_FORKED_PRANGE = """
import os, numba, numpy as np, sr3gpu as sg

@numba.njit(parallel=True)
def total(n):
    s = 0
    for i in numba.prange(n):
        s += i
    return s

sg.L1(1).prox(np.ones(2**20))
if not os.fork():
    os._exit(int(total(100) != 4950))
raise SystemExit(os.wait()[1] != 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_users_prange_survives_a_fork_after_threaded_work():
    environment = {**os.environ, "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", _FORKED_PRANGE], env=environment, check=True, timeout=120)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("x86-64", "")])
def test_narrower_vector_units_give_the_same_results(tmp_path, cpu, features):
    script = (
        "import sys, numpy as np; from tests.backends.test_cpu import vector_loops;"
        "from sr3gpu.backends.cpu.lanes import LANES; assert LANES == 8;"
        "np.save(sys.argv[1], vector_loops())"
    )
    settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    environment = {**os.environ, **settings, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script, tmp_path / "x.npy"], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), vector_loops(), rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "inexact-lsqr"])
@pytest.mark.parametrize("reg", [sg.L21(1.0), sg.L21Ball(50.0)], ids=["penalty", "ball"])
def test_iterations_allocate_nothing_large(method, reg, monkeypatch):
    size, peaks = 256, []
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(np.linspace(0, 3, 4), size))
    b = A @ np.random.default_rng(0).random((size, size), np.float32)

    def watch(driver, backend, state, iteration):  # a callback would be handed a copy of x
        if iteration == 1:
            tracemalloc.start()
        peaks.append(tracemalloc.get_traced_memory()[1])
        return iteration == 3

    monkeypatch.setattr("sr3gpu.solvers.steps.stacked._EPSILON", 1e-2)
    monkeypatch.setattr("sr3gpu.solvers.driver.Driver._interrupts", watch)
    try:
        sg.sr3(A, b, reg, sg.Gradient((size, size)), method=method, kappa=3)
    finally:
        tracemalloc.stop()
    assert 0 < peaks[-1] < size * size * 4 / 2


def test_a_warm_process_does_not_load_the_compiler():
    script = (
        "import sys; from tests.backends.test_cpu import projection; projection(20);"
        "print('numba.np.arraymath' in sys.modules)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script]
    answers = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert answers[1].strip() == "False"


@pytest.mark.slow
def test_no_vector_leaves_its_array(tmp_path):
    tests = [
        Path(__file__).with_name(f"test_{name}.py")
        for name in ("primitives", "slab_projectors", "cone")
    ]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    environment |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-qx", "-k", "numpy-float32", *tests]
    outcome = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stdout[-4000:]


def test_processes_that_share_a_cache_cannot_swap_their_machine_code(tmp_path, monkeypatch):
    """Each looks at the folder before the other has written, as on a network file system."""
    from numba.core.caching import IndexDataCacheFile

    files = vectors.dot._cache._cache_file
    monkeypatch.setattr(files, "_folder", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_load_index", lambda self: {})
        files.save("float32", "its code")
        files.save("float64", "other code")
    assert [files.load(key) for key in ("float32", "float64")] == ["its code", "other code"]
    monkeypatch.setattr(files, "_folder", str(tmp_path / "lost"))
    files.save("float32", "its code")
    assert files.load("float32") is None
