import os
from pathlib import Path

import pytest

# PyLops fails to import beside a CuPy that has no cuBLAS.
os.environ.setdefault("CUPY_PYLOPS", "0")


@pytest.fixture(scope="session")
def scans():
    """The folder of measured scans, which belong to others and are not part of the project."""
    default = Path(__file__).parents[1] / "shared" / "data"
    folder = Path(os.environ.get("SR3GPU_SCANS", default))
    if not folder.is_dir():
        pytest.skip("no measured scans: set SR3GPU_SCANS to their folder")
    return folder
