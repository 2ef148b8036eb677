"""Unseen-view errors on measured scans: of each rule for λ, and of the priors that are chosen."""

import functools
from typing import NamedTuple

import numpy as np
import pytest

from bench import measured, phantoms
from bench.workloads import QUICK, full, least_error
from sr3gpu import tomo

ONCE = {"rounds": 1, "warm": False}


class Case(NamedTuple):
    name: str
    file: str
    rows: slice
    every: int


TOOTH = Case("Tooth, first row", "tooth_dx.h5", slice(0, 1), 6)
WHOLE_TOOTH = TOOTH._replace(name="Tooth, both rows", rows=slice(0, 2))
DISC = Case("Helsinki disc, fan beam", "htc_ta_full.mat", slice(0, 1), 23)
BUNDLE = Case("PSI bundle, 64 rows", "psi_bundle_64rows.h5", slice(0, 64), 8)
STAND_IN = Case("Foam", "", slice(0, 1), 2)


def each(*cases):
    return pytest.mark.parametrize("case", full(cases, [STAND_IN]), ids=lambda case: case.name)


@pytest.fixture
def scan(request, case):
    if QUICK:
        sinogram, beam, _ = phantoms.scan("foam", 32, 40, 0.02)
        return tomo.load(sinogram / 32, angles=beam.angles, values="line-integrals")
    if not (path := request.getfixturevalue("scans") / case.file).exists():
        pytest.skip(f"SR3GPU_SCANS does not name a folder with {case.file}")
    return tomo.load(path)


def label(case, scan):
    return f"{case.name}, {len(scan.angles[:: case.every])} views"


@each(TOOTH, DISC)
def test_rules_for_lam(timed, benchmark, case, scan):
    center = tomo.find_center(scan.read(case.rows)[0][:, 0], scan.geometry())
    split = measured.split(scan, case.rows, case.every, center)
    solve = functools.partial(tomo.reconstruct, split.seen.stack[:, 0], split.seen.geometry)

    def error_at(lam):
        return split.unseen_error(solve(lam).x[None])

    chosen = timed(solve, "Unseen-view error, by the rule for λ", who=label(case, scan), **ONCE)
    benchmark.extra_info["cells"] = {
        "Cross-validation": split.unseen_error(chosen.x[None]),
        "Pareto corner": error_at("pareto"),
        "Best of a sweep": least_error(error_at, chosen.lam),
    }


@pytest.mark.filterwarnings("ignore:beam hardening is suspected")
@each(TOOTH, WHOLE_TOOTH, DISC, BUNDLE)
def test_chosen_priors(timed, benchmark, tmp_path, case, scan):
    def recon(**flags):
        options = {"rows": case.rows, "every": case.every, "device": "cpu", "overwrite": True}
        return tomo.reconstruct_volume(scan, tmp_path / "o.npy", **options, **flags)

    def error_of(report):
        split = measured.split(scan, case.rows, case.every, report["center"])
        return split.unseen_error(np.load(tmp_path / "o.npy"))

    plain = error_of(recon(across_slices="off", edges="plain"))
    report = timed(recon, "Unseen-view error, by the priors", who=label(case, scan), **ONCE)
    names = [["Neither", "Sharp edges"], ["TV across slices", "Both priors"]]
    benchmark.extra_info["cells"] = {
        "With plain TV": plain,
        "With the priors that `recon` chose": error_of(report),
        "Priors chosen": names[report["across_slices"]][report["edges"] == "sharp"],
    }
