import subprocess
import sys


def test_import_loads_nothing_heavy():
    script = "import sys, sr3gpu.tomo, sr3gpu.plot, sr3gpu.analysis; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "scipy", "h5py", "tifffile", "matplotlib", "cupy", "dask", "click", "tqdm"}
    assert not heavy & set(loaded.stdout.split())
