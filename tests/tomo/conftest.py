from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def blank_previews(monkeypatch):
    """Drawing takes as long as a small volume does. The command's own tests look at it."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())
