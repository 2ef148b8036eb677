"""`correct`, `align`, `reconstruct` and `check_fit`, in turn, beside `reconstruct_volume`."""

import warnings

import numpy as np
import pytest

from bench.cone_phantom import Phantom, circle, noisy
from sr3gpu import tomo
from tests.support.flawed import HALF, jitter
from tests.support.oracles import relative_error
from tests.support.orbits import orbit
from tests.tomo.volume.test_flaws import BEAM, frames

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run")]

N = 48
BALLS, ROD = (Phantom.random(0.38 * N, height * N, 14) for height in (0.3, 1))


def in_turn(scan, geometry, **options):
    stack, weights = scan.read()
    stack, weights = tomo.correct(stack, geometry, weights)
    geometry = tomo.align(stack, geometry, weights)
    volume = tomo.reconstruct(stack, geometry, weights=weights, **options).x
    with warnings.catch_warnings(action="ignore"):
        report = tomo.reconstruct_volume(scan, "o.npy", device="cpu", **options)
    return (volume, stack, geometry, weights), np.load("o.npy"), report


@pytest.mark.parametrize(("tilt", "across", "along"), [(0, 3, 2), (2.5, 0, 0), (2, 3, 2)])
def test_a_misaligned_stack(tilt, across, along):
    data = frames(33, tilt, jitter(HALF, across), jitter(HALF, along, seed=5))
    scan = tomo.load(data, angles=HALF, flats=np.full(data.shape[1:], BEAM))
    found, wanted, report = in_turn(scan, scan.geometry(), lam=0.1)
    assert found[2].center == pytest.approx(report["center"], abs=0.03)
    assert relative_error(found[0][6:-6], wanted[6:-6]) < 0.02
    if not along:
        with warnings.catch_warnings(action="ignore"):
            fit = tomo.check_fit(*found)
        assert fit.over_noise == pytest.approx(report["fit"]["over_noise"], rel=0.1)
        with pytest.raises(ValueError, match="stack of 33 rows"):
            tomo.fbp(found[1][:, 5], found[2])
        with pytest.raises(ValueError, match="must be interpolated"):
            tomo.Projector(found[2])


def test_align_alone_finds_shifts_along_the_axis(space):
    data = -np.log(frames(33, along=jitter(HALF, 2, seed=5)) / BEAM)
    geometry = tomo.align(data, tomo.ParallelBeam(HALF, data.shape[2]))
    tomo.reconstruct_volume(data, "o.npy", angles=HALF, method="fbp", rings="off", device="cpu")
    assert relative_error(space.get(tomo.fbp(space.put(data), geometry)), np.load("o.npy")) < 1e-3
    with pytest.raises(ValueError, match="`correct` first"):
        tomo.correct(data, geometry)


@pytest.mark.parametrize("is_rolled", [False, True])
@pytest.mark.parametrize("options", [{"lam": 0.04}, {"method": "fbp"}], ids=str)
def test_a_cone(is_rolled, options):
    beam = orbit("rolled", 60, N, N) if is_rolled else circle(N, 60, 12, center=25.2)
    distance = 2.5 * N if is_rolled else beam.source_origin
    setup = {"source_origin": distance, "source_detector": 2 * distance, "spacing": 2}
    data = 0.02 * noisy(BALLS.integrals(beam), 0.01) + 0.1
    angles = np.arange(60) * np.pi / 30 * (1 if is_rolled else -1)
    scan = tomo.load(data, angles=angles, values="line-integrals", **setup)
    found, wanted, report = in_turn(scan, scan.geometry(cone=True), **options)
    assert (report["reversed"], bool(report["tilt"])) == (not is_rolled, is_rolled)
    assert isinstance(found[2], tomo.ConeBeam)
    assert found[2].center == pytest.approx(report["center"], abs=0.02)
    assert relative_error(found[0], wanted) < 0.02


@pytest.mark.parametrize("phantom", [BALLS, ROD], ids=["short", "tall"])
def test_the_fit_of_a_cone_is_good_unless_its_centre_is_wrong(phantom):
    data = 0.02 * noisy(phantom.integrals(beam := circle(N, 60, 12, center=25.2)), 0.01)
    with warnings.catch_warnings(action="error"):
        assert tomo.check_fit(tomo.reconstruct(data, beam, 0.04).x, data, beam).badness < 1
    wrong = circle(N, 60, 12)
    with pytest.warns(tomo.FitWarning, match=r"wrong centre.*center=25\.[12]"):
        tomo.check_fit(tomo.reconstruct(data, wrong, 0.04).x, data, wrong)


@pytest.mark.parametrize("kind", ["helix", "laminography"])
def test_vectors_are_kept(kind):
    data = 0.02 * noisy(BALLS.integrals(beam := orbit(kind, 90, N, N)), 0.01)
    stack, weights = tomo.correct(data, beam)
    assert relative_error(stack, data) < 0.01
    np.testing.assert_array_equal(tomo.align(stack, beam, weights).vectors, beam.vectors)


def test_an_image_does_not_go_with_a_stack():
    with pytest.raises(ValueError, match="shape"):
        tomo.check_fit(np.ones((8, 8)), np.ones((120, 3, 8)), tomo.ParallelBeam(HALF, 8))


def test_the_needle(scans):
    scan = tomo.load(scans / "needle_HAADF.mrc", axis="horizontal")
    found, wanted, _ = in_turn(scan, scan.geometry(), method="fbp")
    assert relative_error(found[0], wanted) < 1e-4
