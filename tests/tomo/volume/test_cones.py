"""Cones from file to file."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from bench.cone_phantom import Phantom, circle, noisy
from sr3gpu import tomo
from sr3gpu.tomo.pipeline import resources
from sr3gpu.tomo.volume import store
from tests.support.oracles import relative_error
from tests.support.orbits import orbit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run")]

N, VIEWS = 48, 60
CUBE, BEAM = (N, N, N), circle(N, VIEWS, 12)
BALLS, ROD = (Phantom.random(0.38 * N, height * N, 14) for height in (0.3, 1))
TRUTH = BALLS.volume(CUBE)
SCALE = 0.02  # so that the values look like a scanner's
CONE = {
    "angles": BEAM.angles,
    "source_origin": BEAM.source_origin,
    "source_detector": BEAM.source_detector,
    "spacing": 2,
}


@functools.cache
def stack(beam=BEAM, is_tall=False):
    return SCALE * noisy((ROD if is_tall else BALLS).integrals(beam), 0.01)


def solve(data, name="o", geometry=CONE, **options):
    said, options = [], {"lam": 2 * SCALE, "device": "cpu", "overwrite": True} | options
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = tomo.reconstruct_volume(
            data, f"{name}.npy", progress=said.append, **geometry, **options
        )
    return np.load(f"{name}.npy") / SCALE, report, " ".join(said)


def cap(share):
    """That share of what the whole solve needs, in GiB."""
    whole = resources.cone_bytes(N**3, VIEWS * N**2, "sr3", "cpu")
    return (resources.PROGRAM + share * whole) / 2**30


def test_a_cone_is_taken_by_itself_and_beats_fans():
    volume, report, said = solve(stack(), lam=None)
    assert report["cone"]
    assert "is a cone" in said
    assert "This needs about" in said
    with pytest.warns(UserWarning, match="cone angle|does not explain"):
        tomo.reconstruct_volume(stack(), "fans.npy", cone="off", lam=2 * SCALE, **CONE)
    fans = relative_error(np.load("fans.npy") / SCALE, TRUTH)
    assert relative_error(volume, TRUTH) < min(0.07, fans / 2)


def test_the_centre_and_the_direction_are_found():
    beam = circle(N, VIEWS, 12, center=25.2, center_row=20)
    geometry = CONE | {"angles": -BEAM.angles, "center_row": 20}
    volume, report, _ = solve(stack(beam), geometry=geometry)
    assert report["center"] == pytest.approx(25.2, abs=0.1)
    assert report["reversed"]
    level = BALLS._replace(balls=BALLS.balls - [0, 0, 3.5, 0, 0]).volume(CUBE)
    assert relative_error(volume[12:30], level[12:30]) < 0.07


@pytest.mark.parametrize("rows", [slice(30, 36), slice(0, 3), 40])
def test_rows_select_slices(rows):
    whole, part = (solve(stack(is_tall=True), rows=given)[0] for given in (None, rows))
    assert relative_error(part, whole[rows]) < 0.04


def test_a_tall_object_gets_more_slices():
    volume, _, said = solve(stack(is_tall=True))
    assert "taller than the view" in said
    assert relative_error(volume, ROD.volume(CUBE)) < 0.09


def test_fdk_is_that_of_the_arrays_whole_or_in_slabs():
    options = {"method": "fbp", "lam": None, "center": 23.5, "direction": "as-given", "air": "off"}
    options |= {"rings": "off", "outliers": "off", "nonnegative": False}
    wanted = tomo.fbp(stack(), BEAM) / SCALE
    for memory in (None, cap(0.2)):
        assert relative_error(solve(stack(), memory=memory, **options)[0], wanted) < 1e-4


def test_binning_keeps_the_geometry():
    wanted = TRUTH.reshape([N // 2, 2] * 3).mean(axis=(1, 3, 5))
    assert relative_error(solve(stack(), bin=2, lam=None)[0], wanted) < 0.1


@pytest.mark.parametrize("kind", ["helix", "rolled"])
def test_vectors_are_followed(kind):
    beam = orbit(kind, 150 if kind == "helix" else VIEWS, N, N)
    np.savetxt("v.txt", beam.vectors)
    volume, report, _ = solve(stack(beam), geometry={"vectors": "v.txt"})
    assert report["masked"] == 0
    assert relative_error(volume, BALLS.volume(volume.shape)) < 0.08


def test_a_rolled_detector_is_found():
    beam = orbit("rolled", VIEWS, N, N)
    geometry = CONE | {"source_origin": 2.5 * N, "source_detector": 5 * N}
    volume, report, _ = solve(stack(beam), geometry=geometry)
    assert abs(report["tilt"]) == pytest.approx(4, abs=0.3)
    assert relative_error(volume, TRUTH) < 0.1


@pytest.mark.parametrize("is_tall", [False, True])
def test_slabs_agree_with_the_whole_and_resume_exactly(monkeypatch, is_tall):
    whole = solve(data := stack(is_tall=is_tall))[0]
    slabs, report, said = solve(data, memory=cap(0.7))
    assert report["coarsening"] == 2
    assert "slabs of" in said
    assert np.linalg.norm(slabs - whole, axis=(1, 2)).max() < 0.025 * np.linalg.norm(whole[N // 2])

    def save(self, *args, original=store.Store.save):
        original(self, *args)
        if len(self.finished) == 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.Store, "save", save) or solve(data, "k", memory=cap(0.7))
    with pytest.raises(MemoryError, match="allow more"):
        solve(data, "k", resume=True, overwrite=False, memory=cap(0.3))
    np.testing.assert_array_equal(solve(data, "k", resume=True, overwrite=False)[0], slabs)


def test_what_cannot_fit_is_refused_before_any_work(run, monkeypatch):
    np.save("s.npy", stack())
    monkeypatch.setattr("sr3gpu.tomo.pipeline.survey.examine", None)
    flags = ["--source-origin", 113, "--source-detector", 226, "--angles", "0:360", "-o", "o.npy"]
    outcome = run("recon", "s.npy", *flags, "--spacing", 2, "--memory", cap(0.1))
    assert outcome.status == 2
    assert "--memory" in outcome.err
    assert [path.name for path in Path().iterdir()] == ["s.npy"]


def test_dead_pixels_and_a_lost_frame_do_no_harm():
    data = stack().copy()
    data[:, 20, 17], data[7], data[30] = np.nan, np.nan, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tomo.reconstruct_volume(data, "o.npy", lam=2 * SCALE, **CONE)
    assert relative_error(np.load("o.npy") / SCALE, TRUTH) < 0.08
    assert json.loads(Path("o.json").read_text("utf-8"))["bad_views"] == [7, 30]


def test_workers_give_the_same_slabs():
    pytest.importorskip("distributed")
    here = solve(stack(), memory=cap(0.7))[0]
    assert relative_error(solve(stack(), memory=cap(0.7), workers=2)[0], here) < 1e-3
