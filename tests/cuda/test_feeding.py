"""What each row of a volume asks of the host, the bus and the driver."""

import collections

import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.backends import devices
from sr3gpu.problems import shepp_logan
from sr3gpu.tomo.corrections import CountWeights, Hardening, Rings
from sr3gpu.tomo.corrections.preprocessing import Preprocessing
from sr3gpu.tomo.pipeline import resources
from sr3gpu.tomo.pipeline.executor import Executor
from sr3gpu.tomo.pipeline.partitions import Rows
from sr3gpu.tomo.pipeline.settings import Settings
from tests.support.oracles import relative_error
from tests.support.scans import DARK, FLAT, counts, write_data_exchange

ROWS = 5


@pytest.fixture
def scan(tmp_path, are_crowded):
    """With a stripe, a dead column and any zingers, so that every correction has work to do."""
    data = np.random.default_rng(0).poisson(np.tile(counts()[:, :1], (1, ROWS, 1)) * 1.0)
    data[..., 9], data[..., 20] = 0.9 * data[..., 9], DARK
    if are_crowded:
        data[[7, 30], :, [14, 17]] = 65_000
    flats, darks = (np.full((2, ROWS, 32), level, np.uint16) for level in (FLAT, DARK))
    return write_data_exchange(
        tmp_path / "scan.h5", data=data.astype(np.uint16), data_white=flats, data_dark=darks
    )


def reconstruct(scan, device, **options):
    output = scan.with_name(f"{device}.npy")
    options |= {"lam": 0.02, "center": 15.5, "rings": "all", "across_slices": "off", "size": 31}
    report = sg.tomo.reconstruct_volume(scan, output, device=device, edges="plain", **options)
    return np.load(output), report


@pytest.fixture
def marked(machine, monkeypatch):
    """The log holds the rows' work alone, and a mark where each solve has ended."""

    def run(*args, original=Rows.run):
        machine.log.clear()
        return original(*args)

    def solve(*args, original=Executor.solve_slab, **options):
        found = list(original(*args, **options))
        machine.note("solved")
        return found

    devices.release_gpu_memory()
    monkeypatch.setattr(Rows, "run", run)
    monkeypatch.setattr(Executor, "solve_slab", solve)
    return machine


@pytest.mark.slow
@pytest.mark.parametrize("are_crowded", [False, True])
def test_a_row_goes_up_once_and_comes_down_once(marked, cupy, scan, are_crowded):
    wanted, on_the_cpu = reconstruct(scan, "cpu")
    volume, report = reconstruct(scan, "cuda")
    assert relative_error(volume, wanted) < 2e-3
    for key in ("masked", "zingers", "bad_views"):
        assert report[key] == on_the_cpu[key]

    sizes = collections.defaultdict(list)
    for event in marked.log:
        if event.kind in ("upload", "download"):
            sizes[event.kind].append(event.detail[0])
    stored = 2 * counts()[:, 0].size
    assert sum(size for size in sizes["upload"] if size % stored == 0) == ROWS * stored
    assert sizes["download"].count(volume[0].nbytes) == ROWS

    later = marked.log[[event.kind for event in marked.log].index("solved") :]
    waits = sum(event.kind == "wait" for event in later)
    again = 4 * are_crowded  # as such a row is corrected twice
    assert waits <= (ROWS - 1) * (4 + again + report["iterations"]) + 1  # with the first's image
    assert not [event for event in later if event.kind == "plan"]
    assert not [event for event in marked.log if event.kind == "malloc" and event.detail[1] >= 0]


@pytest.mark.slow
def test_the_memory_check_covers_a_correction(machine, cupy):
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    beam, rng = sg.tomo.ParallelBeam(angles, 96), np.random.default_rng(0)
    sinogram = sg.tomo.Projector(beam) @ shepp_logan(96) / 30 + rng.normal(0, 0.01, (200, 96))
    sinogram[::9, 40] += 3
    everything = Rings(True, True, True), CountWeights(0.5), Hardening((0.1,))
    correct = Preprocessing(True, ((0.0, 0.0),) * 200, everything)
    devices.release_gpu_memory()
    before, values = cupy.get_default_memory_pool().used_bytes(), cupy.asarray(sinogram, "f4")
    assert correct(values, cupy.ones_like(values), beam).zingers
    peak = max(event.detail for event in machine.log if event.kind == "allocation") - before
    scan = sg.tomo.load(np.zeros((200, 2, 96), np.float32), angles=angles, values="line-integrals")
    needed = resources.waiting_bytes(scan, Settings(0, 2, 96, 1), "cuda")
    assert needed / 2 < peak < needed
