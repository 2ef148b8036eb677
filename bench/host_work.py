"""The host's share of a row on a GPU: ``python -m bench.host_work OUTPUT LAM SCAN...``.

It runs on the tests' mock driver, which times the device's work so that it can be left out. The
projectors' kernels would take hours there, so the CPU's stand in for them, as device work.
The first scan compiles and loads the kernels. The other two differ only in their number of rows,
so the difference between them leaves out what is done once for a volume.
"""

import ctypes
import functools
import json
import sys
import time
from typing import Any

import numpy as np

from tests.support import mock_gpu


def _view(array: Any) -> np.ndarray:
    memory = (ctypes.c_char * array.nbytes).from_address(array.data.ptr)
    return np.frombuffer(memory, array.dtype).reshape(array.shape)


def _stand_in(machine: Any, name: str, schedule: Any, rays: Any, slices: int = 1) -> Any:
    from sr3gpu.backends import backend_for
    from sr3gpu.backends.cpu.threads import set_thread_count

    made = functools.cache(lambda: getattr(backend_for(np.zeros(1, schedule.dtype)), name)(rays))

    def work(x: np.ndarray, out: np.ndarray) -> None:
        set_thread_count(1)  # the thread whose time is left out
        made()(x, out)

    def apply(x: Any, out: Any) -> Any:
        launch = functools.partial(machine.queue, 0, work, _view(x), _view(out))
        schedule.in_charge.call(launch, [x], [out])
        return out

    return apply


def main(output: str, lam: str, *scans: str) -> None:
    machine = mock_gpu.plug_in(gpus=1, memory=12 * 2**30)
    import sr3gpu as sg
    from sr3gpu.backends.cuda import projectors
    from sr3gpu.tomo.pipeline.partitions import Rows

    def host_seconds() -> float:
        return time.process_time() - machine.streams.seconds

    def run(*args: Any, original: Any = Rows.run) -> Any:
        for name in ("projector", "backprojector"):
            setattr(projectors, name, functools.partial(_stand_in, machine, name))
        machine.log.clear()
        began, rows, first = host_seconds(), 0, 0
        for done in original(*args):
            rows, first = rows + 1, first or len(machine.log)
            yield done
        later = machine.log[first:]
        totals.append(np.array([host_seconds() - began, machine.counts()["wait"], rows]))
        found["plans"] = sum(event.kind == "plan" for event in later)
        found["mallocs"] = sum(event.kind == "malloc" and event.detail[1] >= 0 for event in later)

    found, totals = dict[str, Any](), list[np.ndarray]()
    Rows.run = run
    options = {"across_slices": "off", "edges": "plain", "device": "cuda", "overwrite": True}
    for scan in scans:
        sg.tomo.reconstruct_volume(scan, output, lam=float(lam), **options)
    seconds, waits, rows = totals[-1] - totals[-2]
    found |= {"seconds": seconds / rows, "reads": waits / rows}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
