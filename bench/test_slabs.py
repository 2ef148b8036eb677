"""Slabs: the projector's gain from sharing rays, and what the priors cost and bring."""

import functools

import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms, rivals
from bench.workloads import QUICK, distance, full, geometry, least_error, peak_memory_of
from sr3gpu.backends import to_host
from sr3gpu.backends.devices import to_device
from sr3gpu.operators.linear import Reused


@pytest.mark.parametrize("who", ["one by one", "as a slab"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_pair(timed, device, beam, who):
    slices, size, views = full((16, 512, 400), (8, 16, 5))
    scan = geometry(size, views)
    if beam == "fan":
        scan = sg.tomo.FanBeam(2 * scan.angles, size, 3 * size, 4 * size)
    volume = to_device(np.random.default_rng(0).random((slices, size, size), np.float32), device)
    parts = [volume] if who == "as a slab" else list(volume)
    A = Reused(sg.tomo.Projector(scan, parts[0].shape))
    study = f"A pair on {slices} slices of {size}² × {views} views, {beam} beam"
    timed(lambda: [A.T @ (A @ x) for x in parts], study, who=who, device=device)


balls = functools.lru_cache(1)(phantoms.balls)


@pytest.mark.parametrize("who", ["sr3gpu", "slice by slice", "svmbir", "mbirjax"])
@pytest.mark.parametrize(("views", "noise"), full([(40, 0.02), (150, 0.06)], [(12, 0.02)]))
def test_picture(timed, benchmark, device, views, noise, who):
    size, rows = full((192, 16), (16, 3))
    stack, beam, truth = balls(size, rows, views, noise)
    study, note = f"Balls, {rows} rows of {size}² × {views} views, {noise:.0%} noise", ""
    if who in ("svmbir", "mbirjax"):
        pytest.importorskip(who)
        if device == "cuda":
            pytest.skip("the peers run on the CPU")
        work = functools.partial(getattr(rivals, f"{who}_default"), stack, beam)
        volume = timed(work, study, who=f"{who}'s default run", rounds=1, warm=who == "svmbir")
    else:
        solve = functools.partial(sg.tomo.reconstruct, to_device(stack, device), beam)
        options = {} if who == "sr3gpu" else {"across_slices": "off", "edges": "plain"}
        label = "sr3gpu, nothing given" if who == "sr3gpu" else "plain TV, λ automatic"
        result = timed(lambda: solve(**options), study, who=label, device=device, rounds=1)
        volume = to_host(result.x)
        if options:
            best = least_error(lambda lam: distance(to_host(solve(lam).x), truth), result.lam)
            note = f"; {best:.4f} with the best λ"
    benchmark.extra_info["note"] = f"error {distance(volume, truth):.4f}{note}"


PRIORS = {
    "neither prior": {"across_slices": "off", "edges": "plain"},
    "both priors": {"across_slices": "on", "edges": "sharp"},
}


@pytest.mark.parametrize("who", PRIORS)
@pytest.mark.parametrize("lam", ["given", "automatic"])
@pytest.mark.parametrize(("size", "views"), full([(256, 60), (512, 400)], [(16, 12)]))
def test_cost_of_the_priors(timed, benchmark, device, tmp_path, size, views, lam, who):
    if QUICK and lam == "automatic":
        pytest.skip("the pictures' quick run covers it")
    rows = full(56, 3)
    stack, beam, truth = balls(size, rows, views, 0.02)
    options = PRIORS[who] | {"device": device, "overwrite": True, "nonnegative": False}
    if lam == "given":
        options["lam"] = sg.tomo.reconstruct(stack[:, rows // 2], beam).lam
    output = tmp_path / "o.npy"
    work = functools.partial(sg.tomo.reconstruct_volume, stack, output, angles=beam.angles)
    work(rows=slice(0, min(rows, 10)), **options)  # compiles
    study = f"A volume of {rows} rows of {size}² × {views} views, λ {lam}"
    timed(lambda: work(**options), study, who=who, device=device, rounds=1, warm=False)
    benchmark.extra_info["note"] = f"error {distance(np.load(output), truth):.4f}"


VOLUME = """
import sys, sr3gpu as sg
options = {"lam": 5, "across_slices": "on", "edges": "sharp"}
sg.tomo.reconstruct_volume(*sys.argv[1:], angles="0:180", device="cpu", **options)
"""


@pytest.mark.skipif(QUICK, reason="a small volume is one slab")
@pytest.mark.parametrize("rows", [32, 320])
def test_memory(timed, benchmark, tmp_path, rows):
    np.save(tmp_path / "scan.npy", np.tile(balls(256, 32, 60, 0.02).sinogram, (1, rows // 32, 1)))
    work = functools.partial(peak_memory_of, VOLUME, tmp_path / "scan.npy", tmp_path / "o.tif")
    facts = {"who": f"{rows} rows of 256² × 60 views, both priors", "rounds": 1, "warm": False}
    benchmark.extra_info["peak"] = timed(work, "memory", **facts)
