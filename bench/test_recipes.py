"""One slice of a tall scan, beside the whole volume."""

import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from bench.workloads import distance, full

SIZE, VIEWS, ROWS = full((512, 400, 256), (32, 20, 12))
RUNS = {
    "the whole volume": {},
    "one slice": {"rows": ROWS // 3},
    "one slice, with `--like`": {"rows": ROWS // 3, "like": "the whole volume.json"},
    "one slice, surveyed alone": {"rows": ROWS // 3, "survey_rows": ROWS // 3},
}


@pytest.fixture(scope="module", params=full(["fbp", "sr3"], ["fbp"]))
def folder(request, tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("tall"), phantoms.balls(SIZE, ROWS // 4, VIEWS, 0.02)
    stack = np.tile(np.hstack([scan.sinogram, scan.sinogram[:, ::-1]]), (1, 2, 1))
    np.save(folder / "scan.npy", stack / SIZE)
    return folder, {"method": request.param, "angles": scan.geometry.angles, "overwrite": True}


@pytest.mark.parametrize("who", RUNS)
def test_one_slice(timed, benchmark, folder, who, monkeypatch):
    (folder, options), is_whole = folder, not RUNS[who]
    monkeypatch.chdir(folder)
    timed(
        lambda: sg.tomo.reconstruct_volume("scan.npy", f"{who}.npy", **options, **RUNS[who]),
        f"{ROWS} rows of {SIZE} columns × {VIEWS} views, by `{options['method']}`",
        who=who,
        rounds=1 if is_whole else 3,
        warm=not is_whole or options["method"] == "fbp",
    )
    whole = np.load("the whole volume.npy", mmap_mode="r")[ROWS // 3]
    if not is_whole:
        apart = distance(np.load(f"{who}.npy")[0], whole)
        benchmark.extra_info["note"] = f"{apart:.2%} from the whole volume's"
