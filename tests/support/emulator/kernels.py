"""Stand-ins for cupy.RawModule and cupy.ElementwiseKernel, which run the source through g++."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from tests.support.emulator.arrays import counts, empty, ndarray, state, unwrap

HERE = Path(__file__).parent
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")
launched = set()


def kernel_names(source):
    return re.findall(r"__global__ void (\w+)", source)


@functools.cache
def _library(source):
    # Fibers are slow, so they are kept for the files whose kernels sum over a block.
    own_text = source[source.index("__global__") :]
    has_barriers = int(bool(re.search("__syncthreads|_partial|block_sum", own_text)))
    exports = "".join(f"EXPORT({name}, {has_barriers})\n" for name in kernel_names(source))
    spoil = r"\g<0> static long long \1_block; emulator::spoil_once_per_block(\1, \1_block);"
    source = re.sub(r"__shared__ \w+ (\w+)\[\w+\];", spoil, source)
    text = f"{(HERE / 'cuda_on_cpu.h').read_text()}\n{source}\n{exports}"
    flags = ["-O1", "-g", "-fsanitize=address"] if SANITIZE else ["-O2"]
    path = HERE / "__pycache__" / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-fno-gnu-unique",
            "-U_FORTIFY_SOURCE",
            "-Wl,-Bsymbolic",
            *flags,
        ]
        environment = {**os.environ, "LD_PRELOAD": ""}
        subprocess.run(
            [*command, "-xc++", "-", "-o", draft], input=text.encode(), check=True, env=environment
        )
        draft.replace(path)
    return ctypes.CDLL(str(path))


def _launch(source, name, blocks, threads, args):
    """Pass arguments as CuPy does, but only if they have the types that the kernel declares."""
    cells, letters = [], ""
    for arg in unwrap(args):
        is_array = isinstance(arg, np.ndarray)
        letter = np.asarray(arg).dtype.char.replace("l", "q")
        letters += letter.upper() if is_array else letter
        cells.append(np.array(arg.ctypes.data, np.uintp) if is_array else np.array(arg))
    signature, run = (
        getattr(_library(source), f"{kind}_{name}") for kind in ("signature", "launch")
    )
    signature.restype, run.restype = ctypes.c_char_p, ctypes.c_bool
    assert letters == signature().decode(), f"{name} takes {signature().decode()}, not {letters}"
    assert 0 < blocks < 2**31
    assert 0 < threads <= 1024
    pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    assert run(blocks, threads, state.backwards, pointers), f"{name} has a divergent barrier"
    counts["launches"] += 1
    launched.add(name)


class RawModule:
    def __init__(self, *, code, options):
        self.code = code

    def get_function(self, name):
        return lambda grid, block, args: _launch(self.code, name, *grid, *block, args)


class ElementwiseKernel:
    def __init__(self, in_params, out_params, operation, name, *, preamble, options):
        self.operation, self.name, self.preamble = operation, name, preamble
        self.inputs = in_params.count(",") + 1
        self.params = [param.split() for param in f"{in_params},{out_params}".split(",")]

    def __call__(self, *args, size=None):
        assert len(args) in (self.inputs, len(self.params))
        typed = list(zip(self.params, args, strict=False))
        (dtype,) = {arg.dtype for param, arg in typed if param[-2] == "T"}
        shapes = [
            arg.shape for param, arg in typed if isinstance(arg, ndarray) and param[0] != "raw"
        ]
        assert bool(shapes) == (size is None), "give a size if, and only if, all arrays are raw"
        shape = np.broadcast_shapes(*shapes) if shapes else (size,)
        outputs = args[self.inputs :] or [empty(shape, dtype) for _ in self.params[self.inputs :]]

        passed = [int(np.prod(shape))]
        for index, arg in enumerate([*args[: self.inputs], *outputs]):
            raw = self.params[index][0] == "raw"
            if index >= self.inputs:
                assert arg.flags.c_contiguous
                assert raw or arg.shape == shape
            elif not isinstance(arg, ndarray):
                assert not raw
                arg = ndarray(unwrap(arg))
            elif not arg.flags.c_contiguous or (not raw and arg.shape not in ((), shape)):
                arg = ndarray(np.broadcast_to(unwrap(arg), arg.shape if raw else shape).copy())
            passed += [arg, int(arg.ndim > 0)]
        _launch(self._source(dtype), self.name, 2, 32, passed)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _source(self, dtype):
        declarations, bindings = ["long long _size"], []
        for index, (*qualifiers, kind, name) in enumerate(self.params):
            kind = ("const " if index < self.inputs else "") + kind.replace("int64", "long long")
            declarations += [f"{kind}* _{name}", f"long long _stride_of_{name}"]
            bindings.append(
                f"{kind}* {name} = _{name};"
                if qualifiers
                else f"{kind}& {name} = _{name}[i * _stride_of_{name}];"
            )
        return f"""
            typedef {"float" if dtype == np.float32 else "double"} T;
            {self.preamble}
            extern "C" __global__ void {self.name}({", ".join(declarations)}) {{
              struct {{ long long n; long long size() {{ return n; }} }} _ind{{_size}};
              for (long long i = blockIdx.x * 32 + threadIdx.x; i < _size; i += 64) {{
                {" ".join(bindings)}
                {self.operation};
              }}
            }}"""
