"""The tables of counts in docs/gpu.md: ``python -m bench.gpu_counts``. None is a time.

It needs gcc and the test-cuda extra, and no GPU. Operations are counted on the tests' mock driver.
No public call gives a kernel's machine code, so that is compiled as the tests compile it.
"""

import inspect
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import sr3gpu as sg
from bench.tables import markdown_table
from tests.cuda.test_compilation import USUAL, compile_cleanly, inner_loop
from tests.support import mock_gpu

VARIANTS: dict[str, dict[str, Any]] = {
    '`method="sr3"`': {},
    '`method="sr3"` with bounds': {"bounds": (0, None)},
    '`method="admm"`': {"method": "admm"},
}
# Two lengths of run that end in the same stage. Their difference leaves out the set-up.
STEPS = {"A primal-dual step": (3, 6), "A conjugate-gradient step": (112, 128)}
# A turn of an inner loop takes four pixels or samples. It is known by its number of loads.
LOOPS = {
    "Back-projection of one slice, per pixel and view": ("backproject", 1, (8, 8)),
    "Back-projection of a slab, per pixel, view and slice": ("backproject", 4, (8, 16)),
    "Projection of one slice, per sample along a ray": ("project", 1, (8, 8)),
    "Projection of a slab, per sample and slice": ("project", 4, (8, 8)),
}


def operations(machine: Any, cupy: Any) -> str:
    beam = sg.tomo.ParallelBeam(np.arange(16) * np.pi / 16, 64)
    sinogram = cupy.asarray(sg.tomo.Projector(beam) @ sg.problems.shepp_logan(64), np.float32)

    def totals(steps: int, options: dict[str, Any]) -> tuple[np.ndarray, str]:
        machine.log.clear()
        result = sg.tomo.reconstruct(sinogram, beam, 0.1, max_iter=steps, tol=0, **options)
        counts = machine.counts()
        issued = sum(counts[kind] for kind in ("launch", "library", "copy", "fill"))
        return np.array([issued, counts["download"]]), result.stages[-1].name

    def cell(short: int, long: int, options: dict[str, Any]) -> str:
        totals(1, options)  # sets up what later runs reuse
        (before, stage), (after, last_stage) = totals(short, options), totals(long, options)
        if stage != last_stage:
            raise RuntimeError(f"{stage} gives way between steps {short} and {long}: change STEPS")
        issued, reads = (after - before) / (long - short)
        return f"{issued:.3g}, {reads:.2g}"

    rows = [
        [name, *(cell(*lengths, options) for options in VARIANTS.values())]
        for name, lengths in STEPS.items()
    ]
    return markdown_table(["Operations and reads in one step", *VARIANTS], rows)


def instructions(cupy: Any, folder: Path) -> str:
    from sr3gpu.backends.cuda.raw import module_source

    compile_for = inspect.unwrap(compile_cleanly)(cupy)

    def count(work: str, beam: str, slices: int, loads: int) -> float:
        file = "project.cu" if work == "project" else f"{work}_{beam}.cu"
        source = module_source(file, np.dtype(np.float32), **USUAL, SLICES=slices)
        loop = inner_loop(compile_for(source, 80, np.float32), f"{work}_{beam}", folder, loads)
        return round(len(loop) / (4 * slices), 1)

    rows = [
        [name, count(work, "parallel", slices, loads[0]), count(work, "fan", slices, loads[1])]
        for name, (work, slices, loads) in LOOPS.items()
    ]
    return markdown_table(["Instructions", "Parallel beam", "Fan beam"], rows)


def main() -> None:
    if missing := mock_gpu.install():
        raise SystemExit(f"The mock driver needs {missing}")
    machine = mock_gpu.plug_in(gpus=1)
    import cupy  # only once the mock is in place

    warnings.simplefilter("ignore", sg.ConvergenceWarning)  # every run is cut off
    print(operations(machine, cupy), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        print(instructions(cupy, Path(folder)))


if __name__ == "__main__":
    main()
