"""Every kernel through NVRTC, with the options that CuPy adds. This takes private calls."""

import importlib.metadata
import io
import re
import subprocess

import numpy as np
import pytest

from tests.support.needs import need

ARCHITECTURES = [80, *(pytest.param(sm, marks=pytest.mark.slow) for sm in (75, 90, 100, 120))]
USUAL = {"REACH": 1, "INTERPOLATING": 0, "AXES": 2, "ISOTROPIC": 1, "BOUNDED": 0}
UNUSUAL = {"REACH": 5, "INTERPOLATING": 1, "AXES": 3, "ISOTROPIC": 0, "BOUNDED": 1}


@pytest.fixture
def compile_cleanly(bare_cupy):
    need(bare_cupy.__version__.startswith("14."), "CuPy 14")
    from cuda.pathfinder import find_nvidia_header_directory
    from cupy._core import core
    from cupy.cuda.compiler import _NVRTCProgram

    from sr3gpu.backends.cuda.raw import OPTIONS

    folders = [core._get_header_dir_path(), find_nvidia_header_directory("cudart")]
    options = [*OPTIONS, *core._get_cccl_include_options(), *(f"-I{folder}" for folder in folders)]
    options += ["-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v"]
    options += ["--ptxas-options=--warn-on-double-precision-use", "--no-cache"]

    def compile_for(source, architecture, dtype):
        stream = io.StringIO()
        cubin, _ = _NVRTCProgram(source, method="cubin").compile(
            (*options, f"-arch=sm_{architecture}"), stream
        )
        log = stream.getvalue()
        written = re.findall(r"__global__ void (\w+)", source)
        assert sorted(re.findall(r"entry function '(\w+)'", log)) == sorted(written)
        assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}, log
        assert dtype is np.float64 or "double" not in log, log
        return cubin

    return compile_for


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_kernels(compile_cleanly, architecture, dtype):
    from sr3gpu.backends.cuda.raw import KERNELS, module_source, source

    files = [file.name for file in KERNELS.glob("*.cu")]
    assert files
    for file in files:
        varies = any(name in source(file) for name in USUAL)
        for constants in [USUAL, UNUSUAL] if varies else [{}]:
            compile_cleanly(module_source(file, np.dtype(dtype), **constants), architecture, dtype)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    ("dtype", "constants"),
    [
        (np.float32, UNUSUAL | {"SLICES": 4}),
        pytest.param(np.float32, USUAL | {"SLICES": 2}, marks=pytest.mark.slow),
        pytest.param(np.float64, USUAL | {"SLICES": 4}, marks=pytest.mark.slow),
        pytest.param(np.float64, UNUSUAL | {"SLICES": 4}, marks=pytest.mark.slow),
    ],
)
def test_kernels_for_slabs(compile_cleanly, architecture, dtype, constants):
    from sr3gpu.backends.cuda.raw import module_source

    for file in ("project.cu", "backproject_parallel.cu", "backproject_fan.cu"):
        compile_cleanly(module_source(file, np.dtype(dtype), **constants), architecture, dtype)


def inner_loop(cubin, kernel, folder, loads):
    """The instructions of the kernel's shortest loop that has so many loads from global memory."""
    packages = [*importlib.metadata.distributions(name="nvidia-cuda-nvdisasm")]
    need(packages, "nvdisasm")
    tool = next(file.locate() for file in packages[0].files if file.stem == "nvdisasm")
    (folder / "kernel.cubin").write_bytes(cubin + b"\0")  # CuPy drops the last byte
    listing = subprocess.check_output([tool, "--print-code", folder / "kernel.cubin"], text=True)
    code = listing.split(f"\n.text.{kernel}:")[1].split("//---")[0]
    loops = [
        re.findall(r"/\*[0-9a-f]{4}\*/\s+(.*);", body)
        for _, body in re.findall(r"(?s)(?=\n(\.L_\w+):(.*?BRA `\(\1\) *;))", code)
    ]
    return min((loop for loop in loops if " ".join(loop).count("LDG") == loads), key=len)


@pytest.mark.parametrize(
    ("file", "kernel", "most"),
    [
        ("backproject_parallel.cu", "backproject_parallel", 25),
        ("backproject_fan.cu", "backproject_fan", 40),
        ("project.cu", "project_parallel", 18),
        ("project.cu", "project_fan", 18),
    ],
)
def test_a_projectors_inner_loop_is_short(compile_cleanly, tmp_path, file, kernel, most):
    """A turn takes four pixels in one view, or four samples of one ray, with two loads each."""
    from sr3gpu.backends.cuda.raw import module_source

    cubin = compile_cleanly(module_source(file, np.dtype(np.float32), **USUAL), 80, np.float32)
    assert len(inner_loop(cubin, kernel, tmp_path, loads=8)) <= 4 * most


@pytest.mark.parametrize(
    ("file", "kernel", "loads", "most"),
    [
        ("backproject_parallel.cu", "backproject_parallel", 8, 9),
        ("backproject_fan.cu", "backproject_fan", 16, 13),
        ("project.cu", "project_fan", 8, 7),
    ],
)
def test_four_slices_share_their_geometry(compile_cleanly, tmp_path, file, kernel, loads, most):
    """And their loads, though a fan's sharpness now takes one of its own."""
    from sr3gpu.backends.cuda.raw import module_source

    source = module_source(file, np.dtype(np.float32), **USUAL, SLICES=4)
    loop = inner_loop(compile_cleanly(source, 80, np.float32), kernel, tmp_path, loads)
    assert len(loop) <= 4 * 4 * most


def test_a_stray_double_would_be_noticed(compile_cleanly):
    with pytest.raises(AssertionError, match="double"):
        compile_cleanly(
            'extern "C" __global__ void tenth(float* x) { *x = *x * 0.1; }', 80, np.float32
        )
