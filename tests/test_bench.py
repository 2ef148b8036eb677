"""The benchmarks' quick modes run. Nothing here depends on a time."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_papers_figures_are_drawn(tmp_path):
    command = [sys.executable, "-m", "bench.paper", "--quick", "--output", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"examples", "diagonal", "spectra", "pareto", "iterations", "solutions"}
