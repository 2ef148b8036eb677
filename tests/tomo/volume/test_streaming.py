"""Volumes: interrupted, resumed, damaged, and spread over real Dask processes."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

import sr3gpu as sg
from sr3gpu.backends.devices import cuda_obstacle
from sr3gpu.tomo.pipeline.executor import Executor
from sr3gpu.tomo.pipeline.partitions import Partition
from sr3gpu.tomo.volume import cluster, containers, store
from tests.support.oracles import relative_error
from tests.support.scans import DEGREES, TRUTH

ROWS = 24
FLAGS = ["--lam", "0.01", "--device", "cpu", "-o", "o.npy"]
SETTINGS = {"lam": 0.01, "device": "cpu"}
JOURNAL = Path("o.npy.partial/journal.jsonl")


def write_scan(path, rows=ROWS, **options):
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(np.deg2rad(DEGREES), 40, 19.8), 32)
    first, second = (A @ image for image in TRUTH)
    stack = np.stack(
        [first + share * (second - first) for share in np.linspace(0, 1, rows)], axis=1
    )
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=stack.astype(np.float32), **options)
        file["exchange/theta"] = DEGREES
    return path


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    sg.tomo.reconstruct_volume(write_scan(folder / "scan.h5"), folder / "o.npy", **SETTINGS)
    return np.load(folder / "o.npy")


@pytest.fixture
def scan(run):
    return write_scan("scan.h5")


def assert_finished(serial):
    assert max(map(relative_error, np.load("o.npy"), serial)) < 1e-3
    assert sorted(path.name for path in Path().iterdir()) == ["o.json", "o.npy", "o.png", "scan.h5"]


def finished_slices():
    return JOURNAL.read_text().count("crc32") if JOURNAL.exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def fill_the_disk_after(slices, monkeypatch):
    def write(path, data, mode, at=None, original=store._write):
        if at is not None and finished_slices() >= slices:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        original(path, data, mode, at)

    monkeypatch.setattr(store, "_write", write)


def test_the_volume_is_each_row_in_its_place(serial):
    assert relative_error(serial[[0, -1], 4:-4, 4:-4], TRUTH) < 0.1


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_finished_slices_survive_a_signal(run, scan, serial, stop, monkeypatch):
    command = [sys.executable, "-m", "sr3gpu", "recon", scan, *FLAGS]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_until(lambda: finished_slices() >= 3)
        process.send_signal(signal.SIGSTOP)
        assert "another run" in run("recon", scan, *FLAGS, "--resume").err
        process.send_signal(getattr(signal, stop))
        process.send_signal(signal.SIGCONT)
        messages = process.communicate()[1]
    assert process.returncode == (130 if stop == "SIGINT" else -9)
    assert "Traceback" not in messages
    assert not list(Path().rglob("*.npy"))
    assert "--resume" in run("recon", scan, *FLAGS).err

    kept, solved, original = finished_slices(), [], Executor.solve_slab
    monkeypatch.setattr(
        Executor, "solve_slab", lambda *a, **k: solved.append(a[1]) or original(*a, **k)
    )
    assert run("recon", scan, *FLAGS, "--resume").status == 0
    assert len(solved) == ROWS - kept
    assert_finished(serial)


def test_a_full_disk_and_torn_writes_lose_only_what_they_touch(run, scan, serial, monkeypatch):
    with monkeypatch.context() as patch:
        fill_the_disk_after(5, patch)
        outcome = run("recon", scan, *FLAGS)
    assert (outcome.status, Path("o.npy").exists()) == (1, False)
    assert "No space left" in outcome.err
    assert "5 finished slices are kept" in outcome.err
    JOURNAL.write_bytes(JOURNAL.read_bytes()[:-9])
    with Path("o.npy.partial/volume.incomplete").open("r+b") as stream:
        stream.seek(1000)
        stream.write(b"spoilt")
    assert "3 of 24 slices done" in run("recon", scan, *FLAGS, "--resume").err
    assert_finished(serial)
    assert "already complete" in run("recon", scan, *FLAGS, "--resume").err


def test_resume_refuses_after_a_change(run, scan, monkeypatch):
    with monkeypatch.context() as patch:
        fill_the_disk_after(2, patch)
        run("recon", scan, *FLAGS)

    def refusal(*flags):
        outcome = run("recon", scan, *FLAGS, "--resume", *flags)
        assert (outcome.status, finished_slices()) == (2, 2)
        return outcome.err

    assert "settings have changed (lam)" in refusal("--lam", "0.02")
    assert "input has changed" in refusal("--angles", "0:179")
    with h5py.File(scan, "r+") as file:
        file["exchange/data"][0, 0, 0] += 1
    assert "input has changed" in refusal()
    job = Path("o.npy.partial/job.json")
    job.write_text(json.dumps(json.loads(job.read_text()) | {"format_version": 99}))
    assert "format version 99" in refusal()


def test_bad_slices_do_not_cost_the_others(run, serial):
    with h5py.File(write_scan("scan.h5", chunks=(45, 1, 40), compression="gzip"), "r+") as file:
        file["exchange/data"][:, 2] = np.nan
        file["exchange/data"].id.write_direct_chunk((0, 9, 0), b"not gzip")
    outcome = run("recon", "scan.h5", *FLAGS)
    assert outcome.status == 1
    assert "rows 2, 9" in outcome.err
    volume, report = np.load("o.npy"), json.loads(Path("o.json").read_text())
    assert (report["complete"], report["converged"], list(report["failed_rows"])) == (
        False,
        False,
        ["2", "9"],
    )
    assert np.isnan(volume[[2, 9]]).all()
    assert relative_error(np.delete(volume, [2, 9], 0), np.delete(serial, [2, 9], 0)) < 0.01


def test_rows_lost_to_a_passing_fault_are_retried(run, scan, serial, monkeypatch):
    def save(self, *args, original=store.Store.save):
        original(self, *args)
        if len(self.finished) == 1:
            Path(scan).rename("away.h5")

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", save)
        patch.setattr("sr3gpu.tomo.pipeline.resources._READ_ROWS", 2)
        outcome = run("recon", scan, *FLAGS)
    assert (outcome.status, "no longer there" in outcome.err) == (1, True)
    Path("away.h5").rename(scan)
    assert 0 < (kept := finished_slices()) < ROWS
    assert f"{kept} of 24 slices done" in run("recon", scan, *FLAGS, "--resume").err
    assert_finished(serial)


def test_reading_correcting_and_writing_overlap_the_solves(run, scan, serial, monkeypatch):
    corrected = set()

    def correct(self, stored, original=Partition.correct):
        outcome = original(self, stored)
        corrected.add(stored.row)
        return outcome

    def solve(self, slab, rows, original=Executor.solve_slab, **options):
        if slab.kept == [7]:  # the last of those that are read first
            wait_until(lambda: 8 in corrected and finished_slices() == 7)
        return original(self, slab, rows, **options)

    monkeypatch.setattr("sr3gpu.tomo.pipeline.resources.slices_at_once", lambda *args: 1)
    monkeypatch.setattr(Partition, "correct", correct)
    monkeypatch.setattr(Executor, "solve_slab", solve)
    assert run("recon", scan, *FLAGS).status == 0
    assert_finished(serial)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slices(run):
    peaks = []
    for rows in (16, 16, 160):
        write_scan("scan.h5", rows)
        tracemalloc.start()
        sg.tomo.reconstruct_volume(
            "scan.h5", "o.npy", method="fbp", size=256, device="cpu", overwrite=True
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_large_volume_is_a_bigtiff(tmp_path):
    containers.create(
        tmp_path / "big", ".tif", (300, 2048, 2048), containers.VoxelSize(0.5, 1, "mm")
    )
    with tifffile.TiffFile(tmp_path / "big") as file:
        assert (file.is_bigtiff, file.series[0].shape) == (True, (300, 2048, 2048))
        assert file.pages.first.get_resolution("MILLIMETER") == pytest.approx((2, 2))
    (tmp_path / "big").unlink()


def test_local_workers_give_the_serial_volume(run, scan, serial):
    pytest.importorskip("distributed")
    assert run("recon", scan, *FLAGS, "--workers", "2").status == 0
    assert_finished(serial)


@pytest.mark.slow
def test_a_worker_that_falls_back_to_the_cpu_says_why(run, scan):
    pytest.importorskip("distributed")
    if not (obstacle := cuda_obstacle()):
        pytest.skip("this machine has a GPU")
    outcome = run("recon", scan, "--method", "fbp", "-o", "o.npy", "--workers", "2")
    assert outcome.err.count(f"Workers on 127.0.0.1 use the CPU, as {obstacle}") == 1


def test_workers_that_see_the_same_gpus_get_different_ranks():
    visible = {"tcp://a:1": None, "tcp://a:2": None, "tcp://b:1": "0,1", "tcp://b:2": "1,0"}
    client, ranks = SimpleNamespace(run=lambda *args, **options: visible), cluster.Ranks()
    ranks.update(client, visible)
    assert list(ranks.of_address.values()) == [0, 1, 0, 0]
    ranks.update(client, ["tcp://a:2", "tcp://a:3"])
    assert ranks.of_address == {"tcp://a:2": 1, "tcp://a:3": 0}


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(run, scan, serial, tmp_path_factory, monkeypatch):
    distributed, folder = pytest.importorskip("distributed"), tmp_path_factory.mktemp("dask")
    common = [
        "--scheduler-file",
        folder / "s.json",
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = ["worker", "--no-nanny", "--nthreads", "1", *common]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *args], cwd=folder, stderr=subprocess.DEVNULL
        )
        for args in (["scheduler", "--port", "0", *common], worker, worker)
    ]

    def save(self, *args, original=store.Store.save):
        original(self, *args)
        if len(self.finished) == 4:
            processes[1].kill()

    monkeypatch.setattr(store.Store, "save", save)
    try:
        with distributed.Client(scheduler_file=folder / "s.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            assert run("recon", scan, *FLAGS, "--scheduler", client.scheduler.address).status == 0
            assert_finished(serial)
            assert len(client.nthreads()) == 1
            sg.tomo.reconstruct_volume(scan, "o.npy", client=client, overwrite=True, **SETTINGS)
            assert_finished(serial)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_an_unreachable_scheduler_is_a_clear_error(run, scan):
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        outcome = run(
            "recon", scan, *FLAGS, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        )
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert "no Dask scheduler answers" in outcome.err
    assert [path.name for path in Path().iterdir()] == ["scan.h5"]
