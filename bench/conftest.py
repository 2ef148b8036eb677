"""Benchmarks describe their work in ``extra_info``, from which bench.report builds its tables."""

import numba
import numpy as np
import pytest

from bench.workloads import QUICK
from sr3gpu.backends.devices import cuda_obstacle, describe_gpus, to_device, wait_for


@pytest.fixture(params=["cpu"] if cuda_obstacle() else ["cpu", "cuda"])
def device(request):
    return request.param


@pytest.fixture
def timed(benchmark):
    """``timed(function, study, **facts)`` times a function, warm, and returns its result."""

    def run(function, study, *, device="cpu", threads=None, rounds=5, warm=True, **facts):
        marker = to_device(np.zeros(1), device)

        def synchronised():
            result = function()
            wait_for(marker)
            return result

        threads = threads or numba.config.NUMBA_NUM_THREADS
        benchmark.group = study
        benchmark.extra_info.update(device=device, threads=threads, **facts)
        numba.set_num_threads(threads)
        try:
            rounds, warm = (1, False) if QUICK else (rounds, warm)
            return benchmark.pedantic(synchronised, rounds=rounds, warmup_rounds=int(warm))
        finally:
            numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)

    return run


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info["gpu"] = "no GPU" if cuda_obstacle() else "; ".join(describe_gpus())
