"""Whole solves and commands on the mock GPU."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import sr3gpu as sg
from bench.cone_phantom import Phantom, circle
from sr3gpu.backends import backend_for, devices
from sr3gpu.problems import shepp_logan
from sr3gpu.solvers.driver import Driver
from sr3gpu.tomo.pipeline import resources, schedule
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.priors import Reweighted
from sr3gpu.tomo.projection.data import ProjectionData
from sr3gpu.tomo.reconstructor import Reconstructor, default_driver
from tests.cuda.small_scan import GEOMETRY, SINOGRAM, A, L
from tests.support.oracles import relative_error
from tests.support.scans import TRUTH, write_data_exchange

pytestmark = pytest.mark.filterwarnings("ignore::sr3gpu.ConvergenceWarning")


def test_a_whole_reconstruction_matches_the_cpus(machine, cupy):
    found = sg.tomo.reconstruct(cupy.asarray(SINOGRAM), GEOMETRY, 0.01, 11)
    assert found.converged
    assert (type(found.x), found.x.dtype) == (cupy.ndarray, np.float32)
    downloads = [event.detail[0] for event in machine.log if event.kind == "download"]
    assert sum(size > 4 * 8 for size in downloads) == 1  # the history; the rest are a few scalars
    assert relative_error(found.x.get(), sg.tomo.reconstruct(SINOGRAM, GEOMETRY, 0.01, 11).x) < 3e-3


def test_work_stays_on_the_inputs_device(cupy):
    with cupy.cuda.Device(1):
        b = cupy.asarray(SINOGRAM)
    x = sg.lsqr(A, b, max_iter=1).x
    made = [A.T @ b, sg.L1(1).prox(x, 1), sg.L1Ball(1)(x), sg.tomo.fbp(b, GEOMETRY)]
    made += [
        sg.sr3(A, b, sg.L1(1), max_iter=1).x,
        sg.tomo.reconstruct(b, GEOMETRY, 1, max_iter=1).x,
    ]
    assert {array.device.id for array in made} == {1}
    assert cupy.cuda.Device().id == 0
    with pytest.raises(ValueError, match=r"x0 is a cupy array on device .*0"):
        sg.lsqr(A, b, x0=cupy.asarray(x.get()))
    with pytest.raises(ValueError, match="A is a numpy array"):
        sg.lsqr(np.eye(b.size), b)


def test_strided_input_is_read_correctly(cupy):
    host = np.random.default_rng(0).standard_normal((26, 22))
    for call, view in [
        (A.__matmul__, lambda a: a[:11, ::-2].T),
        (L.__matmul__, lambda a: a[:11, ::2]),
        (sg.L21Ball(3).prox, lambda a: a.T),
        (lambda b: sg.lsqr(A, b, max_iter=3).x, lambda a: a[::2, :7].T),
    ]:
        assert relative_error(call(view(cupy.asarray(host))).get(), call(view(host))) < 1e-12


def test_running_out_of_memory_says_what_to_reduce(machine, cupy):
    devices.release_gpu_memory()
    machine.memory = machine.used(0) + 20_000
    with pytest.raises(MemoryError, match=r"allocating [\d,]+ bytes.*Reduce the image size"):
        sg.tomo.reconstruct(cupy.asarray(SINOGRAM), GEOMETRY, 0.01, 11)


@pytest.mark.slow
def test_a_sum_of_1e8_float32_entries_is_accurate(cupy):
    x = cupy.full(10**8, 0.1, np.float32)
    assert float(backend_for(x).norm(x)) == pytest.approx(1e3, rel=2e-7)


def test_reductions_do_not_depend_on_the_thread_order(machine, cupy):
    x, sums = cupy.asarray(np.random.default_rng(0).standard_normal(5000, np.float32)), set()
    for machine.backwards in (False, True):
        sums.add((float(backend_for(x).abs_sum(x)), sg.L1Ball(5).prox(x).get().tobytes()))
    assert len(sums) == 1


def test_a_search_that_outlasts_its_passes_is_finished(cupy, monkeypatch):
    monkeypatch.setattr("sr3gpu.backends.cuda.ball._COLD_PASSES", 1)
    v = np.random.default_rng(0).standard_cauchy(700)
    assert relative_error(sg.L1Ball(2).prox(cupy.asarray(v)).get(), sg.L1Ball(2).prox(v)) < 1e-14


def test_recon_uses_the_gpu(cupy, run):
    flags = ["--rows", "0", "--lam", "1e-3", "-o", "o.npy"]
    assert run("recon", write_data_exchange("scan.h5"), *flags).status == 0
    assert json.loads(Path("o.json").read_text())["device"] == "cuda"
    assert relative_error(np.load("o.npy"), TRUTH[0]) < 0.1


def test_lam_is_chosen_on_the_device(cupy, monkeypatch):
    monkeypatch.setattr("sr3gpu.tomo.choosing.lam._MOST_TRIALS", 3)
    found, wanted = (
        sg.tomo.reconstruct(b, GEOMETRY, shape=11, max_iter=1)
        for b in (cupy.asarray(SINOGRAM), SINOGRAM)
    )
    np.testing.assert_allclose(found.lam_curve.errors, wanted.lam_curve.errors, rtol=0.02)


@pytest.mark.slow
def test_doctor_checks_every_kernel_task_and_formula(machine, cupy, run, monkeypatch):
    from sr3gpu.backends.cuda import program, raw

    def launch(self, formulas, tasks, original=program.Launcher.run):
        used.update([formula.name for formula in formulas], [task.kind for task in tasks])
        original(self, formulas, tasks)

    used = set()
    monkeypatch.setattr(program.Launcher, "run", launch)
    outcome = run("doctor", "--size", "17")
    assert outcome.status == 0, outcome.out
    written = "".join(path.read_text() for path in raw.KERNELS.glob("*.cu"))
    assert machine.launched() >= set(re.findall(r"__global__ void (\w+)", written))
    assert used == {*program.FORMULAS, *range(len(program.TASK_TYPES))}


@pytest.mark.slow
def test_doctor_reports_a_wrong_kernel(cupy, run, monkeypatch):
    monkeypatch.setattr(
        "sr3gpu.backends.cuda.CudaBackend.variation_slope", lambda self, x, *_: self.norm(x)
    )
    outcome = run("doctor", "--size", "8")
    assert outcome.status == 1
    failed = {line[:20].strip() for line in outcome.out.splitlines() if line.endswith("FAILED")}
    assert failed == {"variation", "a short solve"}


@pytest.mark.slow
@pytest.mark.parametrize(("detectors", "views", "method"), [(160, 6, "admm"), (67, 260, "sr3")])
def test_the_memory_check_covers_the_peak(
    machine, cupy, run, monkeypatch, detectors, views, method
):
    """With the search for λ, bounds, weights, and the stage of conjugate gradients."""

    def slice_bytes(*args, original=resources.slice_bytes, **options):
        needs.append(original(*args))
        return needs[-1]

    needs, pool = [], cupy.get_default_memory_pool()
    monkeypatch.setattr(resources, "slice_bytes", slice_bytes)
    monkeypatch.setattr("sr3gpu.solvers.algorithms.chambolle_pock._MOST_STEPS", 2)
    monkeypatch.setattr("sr3gpu.tomo.choosing.lam._MOST_TRIALS", 3)
    monkeypatch.setattr("sr3gpu.tomo.choosing.held_out._FIRST_STEPS", 2)
    monkeypatch.setattr("sr3gpu.tomo.choosing.held_out._LATER_STEPS", 2)
    monkeypatch.setattr(
        "sr3gpu.tomo.pipeline.executor.default_driver", partial(default_driver, max_iter=4)
    )
    angles = np.linspace(0, np.pi, views, endpoint=False)
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(angles, detectors))
    np.save("scan.npy", A @ shepp_logan(detectors) / detectors)
    devices.release_gpu_memory()
    before = pool.used_bytes()
    flags = ["--angles", "0:180", "--method", method, "--count-weights", "--nonnegative"]
    flags += ["--edges", "plain"]
    outcome = run("recon", "scan.npy", *flags, "--center", (detectors - 1) / 2, "-o", "o.npy")
    assert outcome.status == 0, outcome.err
    peak = max(event.detail for event in machine.log if event.kind == "allocation") - before
    assert max(needs) / 2 < peak < max(needs)


@pytest.mark.slow
@pytest.mark.parametrize(("detectors", "views"), [(64, 4), (16, 200)])
def test_the_memory_check_covers_a_slab(machine, cupy, detectors, views):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    beam = sg.tomo.FanBeam(2 * angles, detectors, 3 * detectors, 4 * detectors)
    stack = sg.tomo.Projector(beam) @ np.stack([shepp_logan(detectors)] * 4).astype(np.float32)
    devices.release_gpu_memory()
    before, b = cupy.get_default_memory_pool().used_bytes(), cupy.asarray(stack)
    prior, driver = Reweighted(0.1, 1.0), Driver("sr3", 0.3, 9, by_distance=True)
    A = sg.tomo.Projector(beam, (4, detectors, detectors))
    assert Reconstructor(A, (0, None)).solve(ProjectionData(A, b, 1 + b), prior, driver).converged
    peak = max(event.detail for event in machine.log if event.kind == "allocation") - before
    scan = sg.tomo.load(stack, angles=angles)
    needed = 4 * resources.slice_bytes(scan, Settings(0, 4, detectors, 1), detectors, "cuda", True)
    assert needed / 2 < peak < needed


@pytest.mark.slow
def test_a_cone_gives_the_cpus_volume(machine, tmp_path):
    beam, said = circle(12, 10, 20), []
    data = Phantom.random(4.5, 3.5, 2).integrals(beam) / 10
    options = {name: getattr(beam, name) for name in ("angles", "source_origin", "source_detector")}
    options |= {"spacing": 2, "center": 5.5, "direction": "as-given", "cone": "on", "lam": 0.02}
    for device in ("cuda", "cpu"):
        output = tmp_path / f"{device}.npy"
        sg.tomo.reconstruct_volume(data, output, device=device, progress=said.append, **options)
    assert "GiB on the GPU" in " ".join(said)
    assert relative_error(np.load(tmp_path / "cuda.npy"), np.load(output)) < 0.01


def test_a_download_is_complete_when_it_returns(cupy):
    np.testing.assert_array_equal(devices.fetch(cupy.asarray(SINOGRAM))[0], SINOGRAM)


@pytest.mark.slow
def test_a_vector_longer_than_a_sweep_of_the_threads(cupy):
    host = np.random.default_rng(0).random(5 * 2**18 + 3, np.float32)
    backend = backend_for(x := cupy.asarray(host))
    assert float(backend.dot(x, x)) == pytest.approx(np.sum(host.astype(float) ** 2), rel=1e-6)


def test_a_card_of_24_gb_holds_a_beamlines_slab():
    scan = sg.tomo.load(np.broadcast_to(np.float32(1), (1500, 2, 2048)), angles="0:180")
    capacity = resources.slab_capacity(scan, Settings(0, 2, 2048, 1), 2048, {"cuda": 23 * 10**9})
    assert schedule.height_for(4, 2048, capacity) >= 12
