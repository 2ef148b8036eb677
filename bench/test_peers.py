"""Ours beside the peers, on the same work in the same run."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

import sr3gpu as sg
from bench import rivals
from bench.workloads import QUICK, distance, full, geometry, noisy_scan
from sr3gpu.backends.devices import to_device
from sr3gpu.operators import as_operator
from sr3gpu.operators.symbols import impulse_symbol

astra = pytest.importorskip("astra")
ONCE = {"rounds": 1, "warm": False, "threads": 1}


class TestProjector:
    size, views = full((1024, 181), (32, 7))
    study = f"Forward plus back projection, {size}² × {views} views"
    A = sg.tomo.Projector(geometry(size, views))
    image = np.random.default_rng(0).random((size, size), np.float32)

    @pytest.mark.parametrize("threads", [None, 1])
    def test_ours(self, timed, device, threads):
        A, x = self.A, to_device(self.image, device)
        timed(
            lambda: A.T @ (A @ x),
            self.study,
            who="sr3gpu",
            device=device,
            threads=threads,
            rounds=9,
        )

    def test_astra(self, timed):
        forward, adjoint = rivals.astra_pair(self.A)
        found = timed(
            lambda: adjoint(forward(self.image)),
            self.study,
            who="ASTRA `linear`",
            **ONCE | {"rounds": 2},
        )
        assert distance(self.A.T @ (self.A @ self.image), found) < 2e-3


class TestFanProjector:
    size, views = full((1024, 180), (32, 7))
    study = f"The same for a fan beam, {size}² × {views} views"
    A = sg.tomo.Projector(
        sg.tomo.FanBeam(2 * geometry(size, views).angles, size, 3 * size, 4 * size)
    )

    def test_ours(self, timed, device):
        A, x = self.A, to_device(TestProjector.image, device)
        timed(lambda: A.T @ (A @ x), self.study, who="sr3gpu", device=device)

    def test_astra(self, timed):
        forward, adjoint = rivals.astra_pair(self.A)
        timed(
            lambda: adjoint(forward(TestProjector.image)),
            self.study,
            who="ASTRA `line_fanflat`",
            **ONCE,
        )


class TestPapersProblem:
    study = "The paper's tomography problem to an error of 10⁻³, with no κ given"

    @pytest.mark.parametrize("who", ["our projector", "the paper's matrix, opaque"])
    def test_pairs(self, timed, benchmark, who):
        example = sg.problems.tomography(*full((128, 18), (12, 18)))
        A, L, products = example.A, example.L, itertools.count()
        if who == "our projector":
            A = sg.tomo.Projector(
                sg.tomo.ParallelBeam(np.deg2rad(np.arange(0, 180, 10)), A.shape[0] // 18),
                L.in_shape,
            )
        b = A @ example.x_true

        def solve(A):
            return sg.sr3(
                A,
                b,
                sg.L1Ball(example.tau),
                L,
                tol=0,
                callback=lambda s: distance(s.x, example.x_true) < 1e-3,
            )

        timed(lambda: solve(A), self.study, who=who, rounds=2)
        solve(_counting(as_operator(A, "A"), products))
        benchmark.extra_info["note"] = f"{next(products) / 2:g} pairs with set-up"


def _counting(A, products):
    """A, with every product counted, those that its preconditioner takes included."""

    def counted(apply):
        return lambda x, out: (next(products), apply(x, out))[1]

    def bind(backend, name, original=A.bound_to):
        bound = original(backend, name)
        bound = replace(bound, forward=counted(bound.forward), adjoint=counted(bound.adjoint))
        return replace(bound, symbol=bound.symbol and functools.partial(impulse_symbol, bound))

    A.bound_to = bind
    return A


@functools.cache
def pyproximal_run():
    """The problem, the peer's solve, and its minimiser."""
    import pylops
    from pyproximal.optimization.sr3 import SR3

    example = sg.problems.tomography(*full((128, 18), (8, 4)), noise=0.01)
    A, L = pylops.MatrixMult(example.A), pylops.Gradient(example.L.in_shape, kind="forward")
    best = sg.sr3(example.A, example.b, sg.L1(1), example.L, kappa=100, tol=1e-8).x
    return (
        example,
        functools.cache(lambda: SR3(A, L, example.b, 100, 1, iter_lim_outer=full(200, 3))),
        best,
    )


class TestPyProximal:
    study = (
        "The paper's matrix, 1% noise, λ = 1, κ = 100, to the peer's error after 200 outer steps"
    )

    def test_peer(self, timed):
        _, solve, best = pyproximal_run()
        x = timed(solve, self.study, who="PyProximal `SR3`", **ONCE)
        assert distance(x, best) < full(0.1, 1)

    def test_ours(self, timed, benchmark):
        example, solve, best = pyproximal_run()
        goal = distance(solve(), best)
        ours = functools.partial(
            sg.sr3, example.A, example.b, sg.L1(1), example.L, kappa=100, tol=0
        )
        steps = ours(callback=lambda state: distance(state.x, best) <= goal).iterations
        timed(
            lambda: ours(callback=lambda state: state.iteration == steps), self.study, who="sr3gpu"
        )
        benchmark.extra_info["note"] = f"{steps} steps to {goal:.1e}"


SIZE, VIEWS, LAM = full((512, 90, 10.0), (16, 8, 0.1))


@functools.cache
def tv_problem():
    A, b = noisy_scan(SIZE, VIEWS)
    return A, b, sg.admm(A, b, sg.L1(LAM), sg.Gradient(A.in_shape), tol=3e-4).x


@functools.cache
def tuned_pdhg():
    """‖A‖, the best balance of a sweep, and the steps that it needs."""
    A, b, best = tv_problem()
    x = np.ones(A.in_shape, np.float32)
    for _ in range(10):
        x = A.T @ (A @ (x / np.linalg.norm(x)))
    norm, limit, winner = float(np.linalg.norm(x)) ** 0.5, 2000, None
    for balance in (0.1, 0.05, 0.2, 0.025, 0.4):
        iterates = itertools.islice(rivals.pdhg(rivals.own_pair(A), b, LAM, norm, balance), limit)
        for steps, x in enumerate(iterates, 1):
            if distance(x, best) < 0.01:
                limit, winner = steps, balance
                break
    return norm, winner, limit


class TestTotalVariation:
    study = (
        f"Anisotropic TV, {SIZE}² × {VIEWS} views, 1% noise, λ = {LAM:g}, to 1% of the minimiser"
    )

    def test_ours(self, timed, benchmark, device):
        A, b, best = tv_problem()
        solve = functools.partial(sg.admm, A, reg=sg.L1(LAM), L=sg.Gradient(A.in_shape), tol=0)
        needed = solve(b, callback=lambda state: distance(state.x, best) < 0.01)
        b = to_device(b, device)
        timed(
            lambda: solve(b, callback=lambda s: s.iteration == needed.iterations),
            self.study,
            who="sr3gpu `admm`",
            device=device,
            rounds=3,
        )
        benchmark.extra_info["note"] = f"{needed.inner_iterations} pairs"

    @pytest.mark.parametrize(
        ("who", "pair", "threads"),
        [
            ("our projector", rivals.own_pair, None),
            ("a stored CSR matrix", rivals.csr_pair, 1),
            ("ASTRA", rivals.astra_pair, 1),
        ],
        ids=["own", "csr", "astra"],
    )
    def test_pdhg(self, timed, benchmark, who, pair, threads):
        (A, b, best), (norm, balance, steps) = tv_problem(), tuned_pdhg()
        iterates = rivals.pdhg(pair(A), b, LAM, norm, balance)
        x = timed(
            lambda: next(itertools.islice(iterates, steps - 1, None)),
            self.study,
            who=f"PDHG on {who}",
            **ONCE | {"threads": threads},
        )
        benchmark.extra_info["note"] = f"{steps} pairs, step balance {balance:g}"
        assert distance(x, best) < 0.0105

    def test_split_bregman(self, timed, benchmark):
        import pylops

        (A, b, best), outer = tv_problem(), full(30, 2)
        matrix = pylops.MatrixMult(rivals.stored_matrix(A), dtype="float32")
        axes = [
            pylops.FirstDerivative(A.in_shape, axis, kind="forward", dtype="float32")
            for axis in (0, 1)
        ]
        # Its weight ε acts as both the penalty ρ and the threshold, so that λ = ε²/μ.
        weight = 0.05

        def solve():
            options = {"niter_outer": outer, "niter_inner": 1, "iter_lim": 5, "mu": weight**2 / LAM}
            return pylops.optimization.sparsity.splitbregman(
                matrix, b.ravel(), axes, epsRL1s=[weight] * 2, **options
            )[0]

        x = timed(solve, self.study, who="PyLops split Bregman on CSR", **ONCE)
        benchmark.extra_info["note"] = (
            f"{outer} × 5 LSQR steps, ending {distance(x, best):.1%} away"
        )


@pytest.mark.skipif(QUICK, reason="the scan has one size")
@pytest.mark.parametrize("who", ["sr3gpu", "svmbir"])
def test_tooth_with_no_parameters(timed, scans, who):
    scan, views = sg.tomo.load(scans / "tooth_dx.h5"), slice(None, None, 6)
    sinogram, beam = scan.read(slice(0, 1), views)[0], scan.geometry(295.8, views)
    if who == "svmbir":
        recon = pytest.importorskip("svmbir").recon
        solve = functools.partial(
            recon, sinogram, beam.angles, center_offset=295.8 - 319.5, verbose=0
        )
    else:
        solve = functools.partial(sg.tomo.reconstruct, sinogram[:, 0], beam)
    timed(solve, "The tooth from 31 views, choosing the regularisation", who=who, rounds=3)
