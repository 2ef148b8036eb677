"""Forward plus back projection, beside ASTRA's CPU code."""

import numpy as np
import pytest

import sr3gpu as sg

SIZE, ANGLES = 1024, np.linspace(0, np.pi, 180, endpoint=False)
IMAGE = np.random.default_rng(0).random((SIZE, SIZE), np.float32)


@pytest.mark.benchmark(group="projector")
def test_sr3gpu(benchmark):
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(ANGLES, SIZE))
    assert benchmark.pedantic(lambda: A.T @ (A @ IMAGE), rounds=10, warmup_rounds=1).min() >= 0


@pytest.mark.benchmark(group="projector")
def test_astra(benchmark):
    astra = pytest.importorskip("astra")
    beam = astra.create_proj_geom("parallel", 1.0, SIZE, ANGLES)
    A = astra.OpTomo(astra.create_projector("linear", beam, astra.create_vol_geom(SIZE, SIZE)))
    assert benchmark.pedantic(lambda: A.BP(A.FP(IMAGE)), rounds=2).min() >= 0
