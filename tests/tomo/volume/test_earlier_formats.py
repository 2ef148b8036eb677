"""Runs that earlier formats left unfinished, and the volumes that they went on to make.

The scan has a zinger, a tilt and an axis near the edge, which version 1 (113607d) did not mend.
Version 2 (4bfa947) chose λ itself, but no other prior. The run of version 3 (35f0b7c) has both
priors, a rolled detector and vertical shifts. Versions 4 (37fd49b) and 5 (5f52802) each left a run
from every other view, and a cone in slabs. A later version 4 (3da2b69) had a scanner's physics.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.oracles import relative_error

FIXTURES = Path(__file__).parents[2] / "fixtures"
PLANAR, PHYSICS = "--center 20 --size 28", "--phase 1.5 --hardening 0.1 --rings all"
CONE = "--source-origin 90 --source-detector 180 --spacing 2"
FLAGS = {
    "v1": "--center 20 --lam 0.05",
    "v2": PLANAR,
    "v3": f"{PLANAR} --lam 0.05 --tilt 2 --shifts shifts.npy --across-slices on --edges sharp",
    "v4": f"{PLANAR} --rows 1:4 --every 2 --air on --lam 0.05",
    "v4_physics": f"{PLANAR} --lam 0.05 {PHYSICS}",
    "v4_cone": f"{CONE} --rows 6:26",
    "v5": f"{PLANAR} --every 2 --air on --count-weights {PHYSICS} --across-slices on",
    "v5_cone": f"{CONE} --rows 6:26",
}


def copy_scan(is_cone):
    shutil.copy(FIXTURES / ("cone.h5" if is_cone else "unfinished_v1/scan.h5"), "scan.h5")
    os.utime("scan.h5", ns=(1_700_000_000 * 10**9,) * 2)  # which is part of its fingerprint


@pytest.fixture(params=[pytest.param(k, marks=[pytest.mark.slow] * ("cone" in k)) for k in FLAGS])
def command(run, request):
    shutil.copytree(FIXTURES / f"unfinished_{request.param}", ".", dirs_exist_ok=True)
    copy_scan("cone" in request.param)
    flags = [*FLAGS[request.param].split(), "--device", "cpu"]
    return ["recon", "scan.h5", *flags, "-o", "o.npy", "--resume"]


def test_it_finishes_by_the_plan_that_it_began_with(run, command):
    begun = np.load("o.npy.partial/volume.incomplete")
    job = json.loads(Path("o.npy.partial/job.json").read_text())
    done, plan = Path("o.npy.partial/journal.jsonl").read_text().count("crc32"), job["plan"]
    outcome = run(*command)
    assert (outcome.status, f"{done} of {len(begun)} slices done" in outcome.err) == (0, True)
    volume, report = np.load("o.npy"), json.loads(Path("o.json").read_text())
    np.testing.assert_array_equal(volume[:done], begun[:done])
    finished, middle = np.load("finished.npy").astype(float), (volume.shape[1] - 1) / 2
    in_view = np.hypot(*np.indices(volume.shape[1:]) - middle) < 11  # where the default stop holds
    assert max(map(relative_error, volume[:, in_view], finished[:, in_view])) < 0.03
    assert all(report[name] == plan[name] for name in ("kappa", "grid", "center"))
    priors = plan.get("row_spacing") is not None, "sharp" if plan.get("edge") else "plain"
    assert (report["across_slices"], report["edges"], report["size"]) == (*priors, len(begun[0]))
    # Version 5 changed a cone's iteration, which therefore stops elsewhere within its tolerance.
    if job["format_version"] >= (5 if plan.get("is_cone") else 3):
        assert relative_error(volume, finished) < 1e-3
    if job["format_version"] == 1:
        assert (report["zingers"], report["tilt"]) == (0, 0)
    assert "already complete" in run(*command).err


def test_a_new_flag_is_a_changed_setting(run, command):
    assert "settings have changed (tilt)" in run(*command, "--tilt", "3").err
