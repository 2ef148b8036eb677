"""Paths, the automatic λ, subsets and a first small solve, beside their peers or the truth."""

import functools
import itertools

import numpy as np
import pytest

import sr3gpu as sg
from bench import tasks
from bench.workloads import QUICK, distance, full, least_error, python

ONCE = {"rounds": 1, "warm": False}


@pytest.mark.parametrize("who", ["sr3gpu", "celer"])
def test_the_digits_path(timed, benchmark, who):
    celer, datasets = (pytest.importorskip(name) for name in ("celer", "sklearn.datasets"))
    digits = datasets.load_digits().data
    A, b = np.asfortranarray(digits[1:].T / np.linalg.norm(digits[1:], axis=1)), digits[0]
    lams = np.abs(A.T @ b).max() * np.geomspace(1, 1e-3, full(30, 3))

    def gap(x, lam):
        r = b - A @ x
        dual = r / max(1, np.abs(A.T @ r).max() / lam)
        return (r @ r / 2 + lam * np.abs(x).sum() - dual @ (b - dual / 2)) / (b @ b)

    work = {
        "sr3gpu": lambda: [result.x for result in sg.lam_path(A, b, sg.L1, lams=lams)],
        "celer": lambda: celer.celer_path(A, b, "lasso", alphas=lams / len(b), tol=1e-5)[1].T,
    }[who]
    xs = timed(work, f"A lasso path of {len(lams)} λs on the digits, 64 × 1796", who=who)
    benchmark.extra_info["note"] = f"duality gaps up to {max(map(gap, xs, lams)):.0e} of ‖b‖²"


@functools.cache
def blended():
    """Twenty overlapping shots, and the operator from patches of their f–k spectra."""
    import pylops
    from pylops import signalprocessing
    from pylops.utils import seismicevents, wavelets

    shots, samples, dt = 20, 192, 0.004
    times, pulse = np.arange(samples) * dt, wavelets.ricker(np.arange(41) * dt, 20)[0]
    events = (0.2, 0.45, 0.7), (10, -15, 25), (1, 0.7, -0.5)
    gather = seismicevents.linear2d(10.0 * np.arange(shots), times, 1500, *events, pulse)[1]
    jitter = np.r_[0, np.random.default_rng(0).uniform(-0.2, 0.2, shots - 1)]
    firings = np.arange(shots) * samples * dt / 2 + jitter
    blend = pylops.waveeqprocessing.BlendingContinuous(samples, 1, shots, dt, firings, dtype="c16")
    layout = (shots, samples), (20, 64), (10, 32), (32, 33)
    fourier = signalprocessing.FFT2D((20, 64), nffts=(32, 64), real=True)
    shape = signalprocessing.patch2d_design(*layout)[1]
    A = blend * signalprocessing.Patch2D(fourier.H, shape, *layout, tapertype="hanning")
    return A, (blend * gather[:, None]).ravel()


@pytest.mark.parametrize("who", ["sr3gpu", "PyLops' FISTA"])
@pytest.mark.parametrize("steps", full([40, 140, 400], [3]))
def test_deblending(timed, benchmark, steps, who):
    from pylops.optimization.sparsity import fista

    A, b = blended()
    lam = 0.005 * np.abs(A.H @ b).max()

    def objective(x):
        return np.sum(np.abs(A @ x.ravel() - b) ** 2) / 2 + lam * np.abs(x).sum()

    def counting(solve):
        before = A.matvec_count + A.rmatvec_count
        return solve(), A.matvec_count + A.rmatvec_count - before

    def theirs():
        return fista(A, b, niter=steps, eps=2 * lam, tol=0, eigsdict={"niter": 10, "tol": 1e-2})[0]

    work, ours = theirs, functools.partial(sg.sr3, A, b, sg.L1(lam), tol=0)
    if who == "sr3gpu":
        goal = objective(theirs())
        last = ours(callback=lambda state: objective(state.x) <= goal).iterations
        work = functools.partial(ours, callback=lambda state: state.iteration == last)
    study = f"Seismic deblending, to the objective of {steps} steps of FISTA"
    products = timed(lambda: counting(work)[1], study, who=who, **ONCE)
    benchmark.extra_info["note"] = f"{products} products"


def worst_ratio(name, sizes):
    """The error with the automatic λ over the least of a sweep, at its worst."""

    def ratio(size, noise, seed):
        A, b, penalty, L, truth = tasks.task(name, size, noise, seed)
        result = sg.sr3(A, b, penalty("auto"), L)
        best = least_error(lambda lam: distance(sg.sr3(A, b, penalty(lam), L).x, truth), result.lam)
        return distance(result.x, truth) / best

    worst = max(itertools.starmap(ratio, itertools.product(sizes, full([0.3, 1, 3], [1]), [0, 1])))
    return f"at most {worst:.2f} times the least error of a sweep"


@pytest.mark.filterwarnings("ignore:.*no clear minimum")
@pytest.mark.parametrize("name", full(tasks.TASKS, tasks.TASKS[:1]))
def test_the_automatic_lam(timed, benchmark, name):
    size = full(96, 8)
    note = worst_ratio(name, [size])
    A, b, penalty, L, _ = tasks.task(name, size)
    timed(lambda: sg.sr3(A, b, penalty("auto"), L), "The automatic λ elsewhere", who=name, **ONCE)
    benchmark.extra_info["note"] = note


@pytest.mark.filterwarnings("ignore:.*no clear minimum")
@pytest.mark.parametrize("name", full(["denoising", "wavelet denoising"], ["denoising"]))
def test_the_automatic_lam_on_small_images(timed, benchmark, name):
    work = functools.partial(worst_ratio, name, full([24, 32, 40], [6]))
    study = "The automatic λ on images of 24² to 40² pixels, with the sweeps"
    benchmark.extra_info["note"] = timed(work, study, who=name, **ONCE)


def test_best_subsets(timed, benchmark):
    problems = [tasks.library(seed) for seed in range(1000, 1000 + full(200, 2))]

    def solve():
        return [sg.sr3(A, b, sg.L0(lam)) for A, b, lam in problems]

    results = timed(solve, f"{len(problems)} libraries of up to 15 columns", who="sr3gpu", **ONCE)
    found = [
        np.sum((A @ result.x - b) ** 2) / 2 + lam * np.count_nonzero(result.x)
        <= (1 + 1e-4) * tasks.best_subset(A, b, lam)
        for (A, b, lam), result in zip(problems, results, strict=True)
    ]
    converged = sum(result.converged for result in results)
    benchmark.extra_info["note"] = f"{sum(found)} best subsets, and {converged} converged"


def test_the_quintic_library(timed, benchmark):
    A, B, _ = tasks.lorenz(full(5, 2), (-8, 8, 27))
    study = f"The Lorenz system among {A.shape[1]} monomials"
    result = timed(lambda: sg.sr3(A, B, sg.L0(3)), study, who="sr3gpu", rounds=3)
    benchmark.extra_info["note"] = f"{np.count_nonzero(result.y)} terms"


FIRST_SOLVES = """
import time, numpy as np, sr3gpu as sg
A = np.random.default_rng(0).standard_normal((40, 100))
b = A @ np.repeat([0.0, 1.0, -1.0, 0.5], 25)
for _ in range({count}):
    began = time.perf_counter()
    sg.sr3(xp.asarray(A), xp.asarray(b), sg.L1(0.1), sg.Gradient(100))
    print(time.perf_counter() - began)
"""


def test_the_readmes_example(timed, tmp_path):
    code = "import numpy as xp" + FIRST_SOLVES.format(count=1)
    who = "the README's example, with nothing compiled"
    timed(lambda: python(code, NUMBA_CACHE_DIR=str(tmp_path)), "start-up", who=who)


@pytest.mark.skipif(QUICK, reason="it has one size")
def test_a_first_solve_in_jax(timed, benchmark):
    pytest.importorskip("jax")
    code = "import jax.numpy as xp; xp.zeros(1)" + FIRST_SOLVES.format(count=4)
    study = "The README's example in JAX"
    first, *later = map(
        float, timed(lambda: python(code), study, who="first solve", **ONCE).split()
    )
    benchmark.extra_info |= {"seconds": first, "note": f"later ones take {min(later):.3f} s"}
