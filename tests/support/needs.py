"""Skips for missing CUDA tools, which SR3GPU_REQUIRE_CUDA_CHECKS turns into failures."""

import importlib.util
import os
import shutil
import sys

import pytest


def need(present, what):
    if not present:
        stop = pytest.fail if os.environ.get("SR3GPU_REQUIRE_CUDA_CHECKS") else pytest.skip
        stop(f"needs {what}")


def need_compiler():
    need(sys.platform == "linux" and shutil.which("g++"), "g++ on Linux, to emulate the kernels")


def need_real_cupy():
    need(importlib.util.find_spec("cupy"), "CuPy: install the test-cuda extra")
