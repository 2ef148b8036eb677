from pathlib import Path
from types import SimpleNamespace

import pytest

from sr3gpu.cli import main
from tests.support import mock_gpu
from tests.support.spaces import space_fixture

mock_gpu.install()  # before anything imports CuPy

space = space_fixture(
    ["numpy", "strict", "torch", "jax", "gpu", "mock"], slow=[("mock", "float64")]
)
tuned_space = space_fixture(["numpy", "torch", "gpu", "mock", "mock_backwards"])


@pytest.fixture(autouse=True)
def blank_previews(request, monkeypatch):
    """Drawing takes as long as a small volume does, so only the tests that look at it do any."""
    if request.path.name == "test_options.py" or "tomo" in request.path.parts[-3:]:
        monkeypatch.setattr(
            "matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch()
        )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def invoke(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return invoke
