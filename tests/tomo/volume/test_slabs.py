"""Volumes with total variation across slices, which are made in overlapping slabs."""

import functools
import json
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from sr3gpu.tomo.choosing.trial_data import slab_shortage
from sr3gpu.tomo.geometry import Grid
from sr3gpu.tomo.pipeline import resources, schedule
from sr3gpu.tomo.pipeline.executor import Executor
from sr3gpu.tomo.pipeline.partitions import Partition
from sr3gpu.tomo.volume import store
from tests.support.oracles import relative_error

ROWS, SIZE = 45, 40
AS_GIVEN = {"center": 19.5, "air": "off", "rings": "off", "outliers": "off", "pad": "off"}
AS_GIVEN |= {"shifts": "off", "tilt": "off", "device": "cpu", "values": "line-integrals"}
BOTH = {"lam": 2, "across_slices": "on", "edges": "sharp"}
simulated = functools.cache(lambda: phantoms.balls(SIZE, ROWS, 24, 0.04))


def volume(folder, stack=None, **options):
    scan, output = simulated(), folder / "o.npy"
    stack = scan.sinogram if stack is None else stack
    report = sg.tomo.reconstruct_volume(
        stack, output, angles=scan.geometry.angles, **AS_GIVEN | options
    )
    return np.load(output), report


def worst(found, wanted):
    return max(map(relative_error, found, wanted))


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return volume(tmp_path_factory.mktemp("serial"), **BOTH)[0]


@pytest.mark.parametrize("seed", range(40))
def test_slabs_keep_each_row_once_and_clear_of_any_cut(seed):
    count, halo, capacity = np.random.default_rng(seed).integers([1, 1, 1], [200, 9, 70]).tolist()
    if slab_shortage(halo, count, capacity, Grid((8, 8), 1)):
        assert capacity < min(3 * halo, count)
        return
    rows, height = range(7, 7 + count), schedule.height_for(halo, count, capacity)
    tiling = schedule.Schedule(rows, rows, height, halo)
    found = tiling.slabs(rows, rows)
    assert height <= capacity
    assert [row for slab in found for row in slab.kept] == list(rows)
    for slab in found:
        assert slab.slices.start == rows.start or slab.kept[0] - slab.slices[0] >= halo
        assert slab.slices.stop == rows.stop or slab.slices[-1] - slab.kept[-1] >= halo
    assert tiling.slabs(rows, {*rows} - {*found[0].kept}) == found[1:]


@pytest.mark.parametrize("capacity", [14, 1000])
@pytest.mark.parametrize("row_spacing", [0.7, 2])
@pytest.mark.slow
def test_there_are_no_seams(tmp_path, monkeypatch, capacity, row_spacing):
    stack, geometry, _ = simulated()
    capacity = max(capacity, 20 * (row_spacing < 1))
    monkeypatch.setattr(resources, "slab_capacity", lambda *args: capacity)
    found, report = volume(tmp_path, row_spacing=row_spacing, **BOTH)
    assert report["slabs"]["rows"] < min(ROWS, capacity + 1)
    assert (report["across_slices"], report["edges"], report["lam"]) == (True, "sharp", 2)
    whole = sg.tomo.reconstruct(stack, geometry, row_spacing=row_spacing, **BOTH).x
    assert worst(found, whole) < 0.01


def test_a_leaning_axis_is_followed_within_a_slab(tmp_path):
    stack, geometry, truth = simulated()
    beams = [sg.tomo.ParallelBeam(geometry.angles, SIZE, 19.5 + 0.01 * (k - 4)) for k in range(9)]
    stack = np.stack([sg.tomo.Projector(beam) @ truth[k] for k, beam in enumerate(beams)], axis=1)
    options = {"lam": 0.01, "tilt": np.rad2deg(np.arctan(0.01))}
    joined, _ = volume(tmp_path, stack, across_slices="on", row_spacing=1000, **options)
    assert worst(joined, volume(tmp_path, stack, overwrite=True, **options)[0]) < 0.02


def test_a_resumed_run_gives_the_serial_volume(tmp_path, serial, monkeypatch):
    def save(self, *args, original=store.Store.save):
        if len(self.finished) == 30:  # within the second slab
            raise KeyboardInterrupt
        original(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", save)
        with pytest.raises(KeyboardInterrupt):
            volume(tmp_path, **BOTH)
        patch.setattr(resources, "free_memory", lambda: 2**21)
        with pytest.raises(MemoryError, match="began with slabs of"):
            volume(tmp_path, resume=True, **BOTH)
    with pytest.raises(ValueError, match=r"changed \(edges\)"):
        volume(tmp_path, resume=True, **BOTH | {"edges": "plain"})
    np.testing.assert_array_equal(volume(tmp_path, resume=True, **BOTH)[0], serial)


@pytest.mark.slow
def test_workers_give_the_serial_volume(tmp_path, serial):
    pytest.importorskip("distributed")
    assert worst(volume(tmp_path, workers=2, **BOTH)[0], serial) < 1e-4


def test_failed_and_outlandish_rows_spare_their_neighbours(tmp_path, serial):
    stack, _, truth = simulated()
    stack, lost, loud = stack.copy(), [0, 9, 23], 35  # one is at a seam
    stack[:, lost] = np.nan
    stack[:, loud] *= 1e6
    with pytest.raises(RuntimeError, match="NaN in place of rows 0, 9, 23"):
        volume(tmp_path, stack, **BOTH)
    found = np.load(tmp_path / "o.npy")
    assert np.isnan(found[lost]).all()
    for row in set(range(ROWS)) - {*lost, loud}:
        errors = [relative_error(x[row], truth[row]) for x in (found, serial)]
        assert errors[0] < 1.2 * errors[1]


def test_too_little_memory_is_said(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "slab_capacity", lambda *args: 5)
    with pytest.raises(MemoryError, match="memory holds 5 rows"):
        volume(tmp_path, **BOTH)
    assert not list(tmp_path.iterdir())
    messages = []
    _, report = volume(tmp_path, rows=slice(0, 6), progress=messages.append)
    assert not report["across_slices"]
    assert any("one by one, as memory holds 5 rows" in message for message in messages)


@pytest.mark.parametrize(
    ("flags", "across", "edges", "tried"),
    [
        ([], True, None, ["across_slices", "edges"]),
        (["--lam", "2"], False, "plain", []),
        (["--lam", "2", "--edges", "sharp"], False, "sharp", []),
        (["--across-slices", "on", "--edges", "plain"], True, "plain", []),
        (["--across-slices", "off"], False, None, ["edges"]),
    ],
)
@pytest.mark.slow
def test_the_report_says_what_was_used_and_why(run, flags, across, edges, tried):
    np.save("scan.npy", simulated().sinogram[:, :6])
    outcome = run("recon", "scan.npy", "--angles", "0:180", "--device", "cpu", *flags, "-o", "o.h5")
    report = json.loads(Path("o.json").read_text())
    assert (report["across_slices"], list(report["held_out_support"])) == (across, tried)
    assert report["edges"] == (edges or report["edges"])
    assert outcome.err.count("held-out views better") == len(tried)


def test_a_files_row_pitch_reaches_the_output(run):
    stack, geometry, _ = simulated()
    with h5py.File("scan.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = stack[:, :4], np.zeros(24, int)
        file["entry/sample/rotation_angle"] = np.rad2deg(geometry.angles)
        for name, size, unit in [("x", 2, "um"), ("y", 0.005, "mm")]:
            detector.create_dataset(f"{name}_pixel_size", data=size).attrs["units"] = unit
    assert "2.5 times that of the columns" in run("info", "scan.nxs").out
    assert run("recon", "scan.nxs", "--method", "fbp", "--bin", "2", "-o", "o.h5").status == 0
    with h5py.File("o.h5") as file:
        np.testing.assert_allclose(file["exchange/data"].attrs["element_size_um"], [10, 4, 4])


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "slab_capacity", lambda *args: 18)
    peaks = []
    for copies in (1, 1, 5):
        np.save(tmp_path / "scan.npy", np.tile(simulated().sinogram[:, :28], (1, copies, 1)))
        tracemalloc.start()
        volume(tmp_path, tmp_path / "scan.npy", size=64, pixel_size=0.7, overwrite=True, **BOTH)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


@pytest.mark.slow
def test_a_worker_corrects_its_next_slab_during_a_solve(tmp_path, monkeypatch):
    distributed, corrected, waited = pytest.importorskip("distributed"), set(), []

    def correct(self, stored, original=Partition.correct):
        corrected.add(stored.row)
        return original(self, stored)

    def solve(self, slab, rows, original=Executor.solve_slab, **options):
        if slab.kept[0] == 0:
            deadline, wanted = time.monotonic() + 30, rows[-1].row + 4
            while wanted not in corrected and time.monotonic() < deadline:
                time.sleep(0.01)
            waited.append(wanted in corrected)
        return original(self, slab, rows, **options)

    monkeypatch.setattr(resources, "slab_capacity", lambda *args: 16)
    monkeypatch.setattr(Partition, "correct", correct)
    monkeypatch.setattr(Executor, "solve_slab", solve)
    here = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(
        **here, host="127.0.0.1", protocol="tcp://", set_as_default=False
    ) as client:
        volume(tmp_path, client=client, **BOTH)
    assert waited == [True]
