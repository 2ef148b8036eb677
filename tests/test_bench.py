"""The benchmarks' quick modes run, and each picture has a script. Nothing depends on a time."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench import report
from bench.manual.pictures import IMAGES, PICTURES

ROOT = Path(__file__).parents[1]


def test_every_picture_has_a_script_and_a_page():
    drawn = {f"{name}.png" for name in PICTURES}
    assert {path.name for path in IMAGES.iterdir()} == drawn
    pages = "".join(
        page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    assert set(re.findall(r"images/([^)]+)\)", pages)) == drawn


def test_a_run_of_one_benchmark_is_tabulated(tmp_path):
    facts = {"who": "Tooth", "cells": {"Error": 0.01234, "Priors": "Neither"}}
    entry = {"group": "Unseen", "stats": {"median": 1}, "extra_info": facts}
    machine = dict.fromkeys(["machine", "system", "python_version", "gpu"], "") | {
        "cpu": {"count": 2}
    }
    results = tmp_path / "results.json"
    results.write_text(json.dumps({"benchmarks": [entry], "machine_info": machine}))
    report.main(results)
    assert (tmp_path / "report.md").read_text("utf-8").endswith("| Tooth | 0.0123 | Neither |\n")


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path):
    command = [sys.executable, "-m", "bench.paper", "--quick", "--output", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"examples", "diagonal", "spectra", "pareto", "iterations", "solutions"}


@pytest.mark.slow
def test_the_scaling_report_is_built(tmp_path):
    for module in ("astra", "pyproximal", "pytest_benchmark"):
        pytest.importorskip(module)
    results = tmp_path / "results.json"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    for command in (["pytest", "bench", f"--benchmark-json={results}"], ["bench.report", results]):
        outcome = subprocess.run(
            [sys.executable, "-m", *command],
            cwd=ROOT,
            env=environment | {"SR3GPU_QUICK_BENCH": "1"},
            capture_output=True,
            text=True,
        )
        assert outcome.returncode == 0, outcome.stdout[-3000:] + outcome.stderr[-3000:]
    text = (tmp_path / "report.md").read_text("utf-8")
    assert all(word in text for word in ("ASTRA", "PyProximal", "Exponent in pixels", "Peak GiB"))
    assert all(column in text for column in ("Pareto corner", "Priors chosen"))
    assert (tmp_path / "scaling.png").exists()
