"""Skips for missing CUDA tools, which SR3GPU_REQUIRE_CUDA_CHECKS turns into failures."""

import importlib.util
import os

import pytest

from tests.support import mock_gpu

CUDA_CHECKS_ARE_REQUIRED = bool(os.environ.get("SR3GPU_REQUIRE_CUDA_CHECKS"))


def need(present, what):
    if not present:
        stop = pytest.fail if CUDA_CHECKS_ARE_REQUIRED else pytest.skip
        stop(f"needs {what}")


def need_mock_gpu():
    missing = mock_gpu.install()
    need(not missing, missing)


def need_real_cupy():
    need(importlib.util.find_spec("cupy"), "CuPy: install the test-cuda extra")
