import subprocess
import sys

import sr3gpu


def test_import_loads_nothing_heavy():
    script = "import sys, sr3gpu.tomo, sr3gpu.plot, sr3gpu.analysis; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "scipy", "h5py", "tifffile", "matplotlib", "cupy", "dask", "click", "tqdm"}
    assert not heavy & set(loaded.stdout.split())


def test_every_public_name_loads():
    assert all(getattr(sr3gpu, name).__name__.endswith(name) for name in sr3gpu.__all__)
