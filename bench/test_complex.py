"""Complex problems beside the libraries that their users know, to equal objective."""

import functools

import numpy as np
import pytest
import scipy.fft

import sr3gpu as sg
from bench.workloads import QUICK, counted, full


def steps_to(goal, solve, objective):
    """A solve that stops at the first step to reach the goal, with no test of it to be timed."""
    steps = solve(tol=0, callback=lambda state: objective(state.x) <= goal).iterations
    return lambda: solve(tol=0, callback=lambda state: state.iteration == steps).x


def sense(maps, mask):
    """From an image to the samples of each coil's centred k-space."""
    # Shifts are folded into the maps and the mask.
    turns = (np.arange(n) * (n // 2) % n / n for n in mask.shape)
    phases = np.exp(2j * np.pi * np.add.outer(*turns)).astype(maps.dtype)
    places = np.flatnonzero(mask)
    after = (phases * phases[tuple(n // 2 for n in mask.shape)].conj()).ravel()[places]
    there = np.multiply(maps, phases, order="C")
    back = there.conj()
    options = {"norm": "ortho", "workers": -1, "overwrite_x": True}

    def forward(image):
        return scipy.fft.fft2(there * image, **options).reshape(len(maps), -1)[:, places] * after

    def adjoint(samples):
        kspace = np.zeros(maps.shape, maps.dtype)
        kspace.reshape(len(maps), -1)[:, places] = samples * after.conj()
        return np.einsum("cij,cij->ij", back, scipy.fft.ifft2(kspace, **options))

    return sg.LinearOperator(forward, adjoint, mask.shape, (len(maps), len(places)))


@functools.cache
def brain(scans):
    """Its k-space, scaled so that the image is about 1, and sigpy's estimate of the coils' maps."""
    mri = pytest.importorskip("sigpy.mri")
    kspace = np.load(scans / "brain_cartesian_ksp.npy")
    maps = mri.app.EspiritCalib(kspace, show_pbar=False).run()
    return kspace / np.abs(mri.linop.Sense(maps).H(kspace)).max(), maps


@pytest.mark.skipif(QUICK, reason="the scan has one size")
@pytest.mark.parametrize("prior", ["total variation", "wavelets"])
class TestBrain:
    lam = 0.003

    @staticmethod
    @functools.cache
    def peer(scans, prior):
        """sigpy's default run, its L, and the objective as a function and where that run ends."""
        (kspace, maps), lam = brain(scans), TestBrain.lam
        sigpy, apps = pytest.importorskip("sigpy"), pytest.importorskip("sigpy.mri").app
        if prior == "wavelets":
            app, L = apps.L1WaveletRecon, sigpy.linop.Wavelet(maps.shape[1:])
        else:
            app, L = apps.TotalVariationRecon, sigpy.linop.FiniteDifference(maps.shape[1:])
        mask = np.any(kspace != 0, axis=0)
        A, b = sense(maps, mask), kspace[:, mask]

        def objective(x):
            return np.sum(np.abs(A @ x - b) ** 2, dtype=float) / 2 + lam * np.abs(L(x)).sum()

        def run():
            return app(kspace, maps, lam, show_pbar=False).run()

        return run, (A, b), L, objective, objective(run())

    @pytest.mark.parametrize("who", ["sr3gpu", "on sigpy's operator", "to the end", "sigpy"])
    def test_to_sigpys_objective(self, timed, benchmark, scans, prior, who):
        work, (A, b), L, objective, goal = self.peer(scans, prior)
        if who == "on sigpy's operator":
            b, maps = brain(scans)
            A = pytest.importorskip("sigpy.mri").linop.Sense(maps, weights=np.any(b != 0, axis=0))
        solve = functools.partial(sg.sr3, A, b, sg.L1(self.lam), L)
        if who != "sigpy":
            work = (lambda: solve().x) if who == "to the end" else steps_to(goal, solve, objective)
        label = {"on sigpy's operator": "the same on sigpy's A", "to the end": "our default run"}
        study = f"A brain from 8 coils and 12% of k-space, with {prior}"
        x = timed(work, study, who=label.get(who, who), rounds=3, warm=False)
        benchmark.extra_info["note"] = f"objective {objective(x):.3f}"


@functools.cache
def gather():
    """Three dipping events with 35% of their traces, and the operator from f–k space to those."""
    import pylops

    traces, samples = full((100, 128), (12, 16))
    delays = np.arange(samples) - samples * np.array([0.2, 0.4, 0.8])[:, None, None]
    delays = delays - np.array([0.2, 0.55, -0.4])[:, None, None] * np.arange(traces)[:, None]
    events = np.sum((1 - 2 * (delays / 3) ** 2) * np.exp(-((delays / 3) ** 2)), axis=0)
    kept = np.sort(np.random.default_rng(0).permutation(traces)[: round(0.35 * traces)])
    restriction = pylops.Restriction(events.shape, kept, axis=0, dtype=complex)
    fourier = pylops.signalprocessing.FFT2D(events.shape, nffts=(2 * traces, 2 * samples))
    return restriction @ fourier.H, events[kept].astype(complex)


@pytest.mark.parametrize("who", ["sr3gpu", "PyLops' FISTA"])
@pytest.mark.parametrize("excess", full([1e-2, 1e-3], [1e-2]))
def test_seismic_interpolation(timed, benchmark, excess, who):
    import pylops

    (A, b), lam = gather(), 0.02

    def objective(x):
        return np.sum(np.abs(A @ x.ravel() - b.ravel()) ** 2) / 2 + lam * np.abs(x).sum()

    goal = (1 + excess) * objective(sg.sr3(A, b, sg.L1(lam)).x)
    if who == "sr3gpu":
        opaque, counts = counted(sg.stack([A]))
        steps_to(goal, functools.partial(sg.sr3, opaque, b[None], sg.L1(lam)), objective)
        work = steps_to(goal, functools.partial(sg.sr3, A, b, sg.L1(lam)), objective)
        products = counts.total()
    else:
        # Its threshold is half of eps. It is given the exact step, which it would otherwise seek.
        fista = functools.partial(
            pylops.optimization.sparsity.fista, A, b.ravel(), eps=2 * lam, alpha=1.0, tol=0
        )
        values = []
        fista(niter=300, callback=lambda x: values.append(objective(x)))
        steps = 1 + int(np.flatnonzero(np.array(values) <= goal)[0])
        work, products = functools.partial(fista, niter=steps), 2 * steps
    study = f"Seismic interpolation through a complex FFT, to {excess:.1%} above the minimum"
    timed(work, study, who=who, rounds=3, warm=False)
    benchmark.extra_info["note"] = f"{products} products"
