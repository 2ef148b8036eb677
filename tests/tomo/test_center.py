import numpy as np
import pytest

import sr3gpu as sg
from bench import phantoms
from sr3gpu.tomo import FanBeam, ParallelBeam, find_center
from tests.support import flawed
from tests.support.scans import measured


def simulated(geometry, seed, noise=0.02, width=0.75):
    """An off-centre phantom, on a finer grid than the detector's."""
    rng = np.random.default_rng(seed)
    image = np.pad(np.rot90(sg.problems.shepp_logan(160), seed), [(20, 0), (0, 20)])
    clean = (
        sg.tomo.Projector(geometry, 180, width * geometry.pitch * geometry.detectors / 180) @ image
    )
    return clean + noise * clean.mean() * rng.standard_normal(clean.shape)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fan", "degrees", "width"),
    [
        (False, np.arange(0, 180, 2), 0.75),
        (False, np.arange(-90, 90, 9), 0.75),
        (False, np.linspace(360, 0, 121), 0.75),
        (False, np.random.default_rng(0).uniform(0, 180, 150), 0.75),
        (False, np.arange(0, 180, 1), 1.5),
        (True, np.arange(0, 360, 3), 0.75),
        (True, np.arange(0, 210, 2), 0.75),
        (True, np.arange(0, 181, 1), 0.75),
    ],
    ids=["half", "few", "full", "random", "cut off", "fan full", "fan short", "fan half"],
)
def test_simulated_centres(fan, degrees, width, seed):
    def beam(center):
        angles = np.deg2rad(degrees)
        return FanBeam(angles, 128, 500, 700, center) if fan else ParallelBeam(angles, 128, center)

    center = 63.5 + np.random.default_rng(seed).uniform(-9, 9)
    assert find_center(simulated(beam(center), seed, width=width), beam(None)) == pytest.approx(
        center, abs=0.3
    )


def test_a_blank_view_is_ignored():
    geometry = ParallelBeam(np.deg2rad(np.arange(0, 180, 2)), 128, 60.2)
    sinogram = simulated(geometry, 0)
    sinogram[0] = 0
    assert find_center(sinogram, geometry) == pytest.approx(60.2, abs=0.3)


def test_data_that_cannot_fix_the_centre_says_so():
    half, limited = (ParallelBeam(np.linspace(0, end, 60), 96) for end in (3.1, 1.5))
    noises = [np.random.default_rng(seed).standard_normal((60, 96)) for seed in range(8)]
    for sinogram, geometry in [
        (simulated(limited, 0), limited),
        (np.ones((60, 96)), half),
        *((noise, half) for noise in noises),
    ]:
        with pytest.raises(ValueError, match="centre cannot be found"):
            find_center(sinogram, geometry)


@pytest.mark.parametrize(
    ("name", "wanted"), [("tooth", 295.8), ("htc", 279.5), ("pin", 85.8), ("neutron", 244.9)]
)
@pytest.mark.slow
def test_measured_centres(scans, run, name, wanted):
    line = next(
        line
        for line in run("info", *measured(scans, name)).out.splitlines()
        if line.startswith("Centre")
    )
    assert "found" in line
    assert float(line.split()[1].rstrip(",")) == pytest.approx(wanted, abs=0.5)


@pytest.mark.parametrize("source", [None, 700])
@pytest.mark.parametrize(("columns", "center"), [(160, 140.3), (128, 4.6), (128, 30.7)])
def test_a_centre_near_the_edge_of_a_full_turn(columns, center, source):
    specimen = flawed.Specimen(0.95 * max(center, columns - center), count=30)
    sinogram = flawed.noisy(specimen.integrals(flawed.FULL, columns, center, source))
    beam = flawed.beam(flawed.FULL, columns, None, source)
    assert find_center(sinogram, beam) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("center", [98.8, 77.9, 130.7])
@pytest.mark.parametrize("radius", [150, 240])
def test_half_a_turn_of_an_object_that_overfills_the_detector(radius, center):
    sinogram = flawed.noisy(flawed.Specimen(radius, count=60).integrals(flawed.HALF, 192, center))
    assert find_center(sinogram, ParallelBeam(flawed.HALF, 192)) == pytest.approx(center, abs=0.3)


def test_the_centre_of_a_noisy_half_turn():
    clean, beam = (
        flawed.Specimen(38).integrals(flawed.HALF, 96, 49.3),
        ParallelBeam(flawed.HALF, 96),
    )
    found = [find_center(flawed.noisy(clean, 300, seed), beam) for seed in range(8)]
    assert found == pytest.approx([49.3] * 8, abs=0.3)


def test_the_centre_of_fine_detail_in_few_views():
    sinogram, beam, _ = phantoms.scan("foam", 256, 20, 0.01)
    assert find_center(sinogram, beam) == pytest.approx(beam.center, abs=0.4)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_noisy_views_of_a_whole_object_fix_it_closely(seed):
    stack, geometry, _ = phantoms.balls(96, 3, 24, 0.01, seed)
    assert sg.tomo.find_center(stack, geometry) == pytest.approx(47.5, abs=0.04)
