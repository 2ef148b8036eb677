"""Cone beams, beside RTK on the same cores."""

import functools

import numba
import numpy as np
import pytest

from bench import measured
from bench.cone_phantom import Phantom, circle, noisy
from bench.rtk import Rtk
from bench.workloads import QUICK, distance, full, peak_memory_of
from sr3gpu import tomo
from sr3gpu.backends import to_host
from sr3gpu.backends.devices import to_device
from sr3gpu.operators.linear import Reused

SIZE, VIEWS = full((256, 360), (16, 12))
NOISE = 0.02


@functools.lru_cache(1)
def scan(size, views):
    """The noisy projections, their geometry, and the true volume."""
    beam, phantom = circle(size, views), Phantom.random(0.42 * size, 0.36 * size)
    truth = phantom.volume((size,) * 3, fine=2)
    return noisy(phantom.integrals(beam, 1 + (size <= 256)), NOISE), beam, truth


def lam_for(size, views):
    """Near the best at 256³ from 360 views. The noise in Aᵀb grows in the same way."""
    return 0.0165 * size * views**0.5


def rtk(beam, shape, device):
    pytest.importorskip("itk")
    if device == "cuda":
        pytest.skip("the peer runs on the CPU")
    threads, small = numba.config.NUMBA_NUM_THREADS, np.ones((8, 8, 8))
    Rtk(circle(8, 8), small.shape, threads).fdk(small)  # loads its libraries
    return Rtk(beam, shape, threads)


@pytest.mark.parametrize("who", ["sr3gpu", "RTK", "sr3gpu, general path"])
def test_pair(timed, benchmark, device, who):
    data, beam, truth = scan(SIZE, VIEWS)
    study = f"A cone's pair at {SIZE}³ × {VIEWS} views"
    if who == "RTK":
        peer = rtk(beam, truth.shape, device)
        project, backproject, x, once = peer.project, peer.backproject, truth, True
    else:
        vectors = beam.vectors + (who != "sr3gpu") * 1e-4 * (np.arange(12) == 8)  # a slight roll
        A = Reused(tomo.Projector(tomo.VectorGeometry(vectors, (SIZE, SIZE)), truth.shape))
        project, backproject, x, once = (
            A.__matmul__,
            A.T.__matmul__,
            to_device(truth, device),
            False,
        )

    def pair():
        backproject(stack := project(x))
        return stack

    rounds = 5 if who == "sr3gpu" else 1
    stack = timed(pair, study, who=who, device=device, rounds=rounds, warm=not once)
    benchmark.extra_info["note"] = f"{distance(to_host(stack), data):.4f} from the noisy data"


@pytest.mark.parametrize("who", ["sr3gpu's FDK", "RTK's FDK", "TV, λ given", "TV, nothing given"])
def test_volume(timed, benchmark, device, who):
    data, beam, truth = scan(SIZE, VIEWS)
    given, options = to_device(data, device), {"rounds": 1, "warm": False}
    if who == "RTK's FDK":
        work = functools.partial(rtk(beam, truth.shape, device).fdk, data)
    elif who == "sr3gpu's FDK":
        work, options = functools.partial(tomo.fbp, given, beam), {}
    else:
        lam = lam_for(SIZE, VIEWS) if who == "TV, λ given" else None
        small = circle(size := full(128, 8), views := min(VIEWS, 20))
        tomo.reconstruct(to_device(data[:views, :size, :size], device), small, lam)  # compiles

        def work():
            return tomo.reconstruct(given, beam, lam).x

    study = f"A cone's volume at {SIZE}³ × {VIEWS} views, {NOISE:.0%} noise"
    volume = timed(work, study, who=who, device=device, **options)
    benchmark.extra_info["note"] = f"error {distance(to_host(volume), truth):.4f}"


GROWTH = """
import sys, numpy as np
from bench.cone_phantom import circle
from sr3gpu import tomo
data = np.load(sys.argv[1])
tomo.reconstruct(data, circle(data.shape[1], len(data)), float(sys.argv[2]))
"""


@pytest.mark.skipif(QUICK, reason="the volumes above cover it")
@pytest.mark.parametrize("size", [128, 256, 512])
def test_growth(timed, benchmark, tmp_path, size):
    np.save(tmp_path / "scan.npy", scan(size, views := 180)[0])
    scan.cache_clear()
    work = functools.partial(peak_memory_of, GROWTH, tmp_path / "scan.npy", lam_for(size, views))
    study = f"A cone's TV from {views} views with λ given, as a whole process"
    peak = timed(work, study, who=f"{size}³", rounds=1, warm=False)
    benchmark.extra_info["note"] = f"{peak:.2f} GiB at the peak"


SLABS = """
import sys
from bench.cone_phantom import circle
from sr3gpu import tomo
beam = circle(256, 90)
given = {n: getattr(beam, n) for n in ("angles", "source_origin", "source_detector", "spacing")}
tomo.reconstruct_volume(*sys.argv[1:3], lam=40, memory=float(sys.argv[3]), device="cpu", **given)
"""


@pytest.mark.skipif(QUICK, reason="a small volume is one slab")
def test_slabs(timed, benchmark, tmp_path):
    np.save(given := tmp_path / "scan.npy", scan(256, 90)[0])
    peak_memory_of(SLABS, given, tmp_path / "whole.npy", 100)
    work = functools.partial(peak_memory_of, SLABS, given, tmp_path / "slabs.npy", 0.8)
    peak = timed(
        work, "A cone's TV at 256³ × 90 views in 0.8 GiB", who="sr3gpu", rounds=1, warm=False
    )
    whole, slabs = (np.load(tmp_path / f"{name}.npy") for name in ("whole", "slabs"))
    worst = np.linalg.norm(slabs - whole, axis=(1, 2)).max() / np.linalg.norm(whole[128])
    benchmark.extra_info["note"] = f"{peak:.2f} GiB; the worst slice is off by {worst:.2%}"


@pytest.mark.skipif(QUICK, reason="it is a measured scan")
@pytest.mark.parametrize("who", ["sr3gpu, nothing given", "FDK"])
def test_walnut(timed, benchmark, scans, who):
    if not (scans / measured.WALNUT).exists():
        pytest.skip("SR3GPU_SCANS does not name a folder with the walnut")
    walnut = measured.walnut(scans)
    given, shape = walnut.seen, measured.WALNUT_SHAPE

    def work():
        return tomo.fbp(*given, shape) if who == "FDK" else tomo.reconstruct(*given, shape=shape).x

    volume = timed(work, "The walnut at 128³ × 30 views", who=who, rounds=1)
    benchmark.extra_info["note"] = f"unseen-view error {walnut.unseen_error(volume):.4f}"
