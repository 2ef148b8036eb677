import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.problems import shepp_logan
from tests.support.oracles import relative_error

ANGLES = np.r_[np.pi / 4 * np.arange(8), np.random.default_rng(0).uniform(0, 2 * np.pi, 20)]
GRIDS = [
    ((64, 64), 64, None, 1.0, 1.0),
    ((47, 80), 101, 44.3, 1.0, 1.0),
    ((80, 47), 75, 40.0, 0.2, 0.13),
    ((33, 32), 128, 60.7, 0.5, 1.4),
]
each_grid = pytest.mark.parametrize(("shape", "detectors", "center", "spacing", "pixel"), GRIDS)


@each_grid
def test_agrees_with_astra(shape, detectors, center, spacing, pixel):
    astra = pytest.importorskip("astra")
    geometry = sg.tomo.ParallelBeam(ANGLES, detectors, center, spacing)
    A = sg.tomo.Projector(geometry, shape, pixel)
    height, width = (pixel * n / 2 for n in shape)
    volume = astra.create_vol_geom(*shape, -width, width, -height, height)
    beam = astra.create_proj_geom("parallel", spacing, detectors, ANGLES)
    beam = astra.geom_postalignment(beam, (detectors - 1) / 2 - geometry.center)
    theirs = astra.OpTomo(astra.create_projector("linear", beam, volume))
    rng = np.random.default_rng(0)
    x, r = rng.random(shape, np.float32), rng.random(A.out_shape, np.float32)
    assert relative_error(A @ x, theirs.FP(x)) < 2e-3
    assert relative_error(A.T @ r, theirs.BP(r)) < 2e-3


@each_grid
def test_the_adjoint_is_exact(shape, detectors, center, spacing, pixel):
    A = sg.tomo.Projector(sg.tomo.ParallelBeam(ANGLES, detectors, center, spacing), shape, pixel)
    assert sg.check_adjoint(A) < 1e-11


def test_every_namespace_projects_alike(space):
    A, x = (
        sg.tomo.Projector(sg.tomo.ParallelBeam(ANGLES[5:11], 19, 8.2), (12, 15), 1.3),
        np.eye(12, 15),
    )
    found = A.T @ (A @ space.put(x))
    assert space.holds(found)
    assert relative_error(space.get(found), A.T @ (A @ x)) < 100 * space.eps


def test_conventions():
    image = np.zeros((5, 5))
    image[0, 3] = 1  # x = 1, y = 2
    geometry = sg.tomo.ParallelBeam([0, np.pi / 2, np.pi], 9, center=3, spacing=0.5)
    np.testing.assert_allclose(
        sg.tomo.Projector(geometry, 5) @ image, np.eye(9)[[4, 5, 2]] / 2, atol=1e-12
    )


def disc_sinogram(geometry, x, y, radius):
    t = (np.arange(geometry.detectors) - geometry.center) * geometry.spacing
    t = t - (x * np.cos(geometry.angles) + y * np.sin(geometry.angles))[:, None]
    return 2 * np.sqrt(np.maximum(radius**2 - t**2, 0))


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, np.pi, 90, endpoint=False),
        np.linspace(0, 2 * np.pi, 181),
        np.random.default_rng(0).uniform(0, np.pi, 300),
    ],
    ids=["half turn", "full turn", "random"],
)
@pytest.mark.parametrize("pixel", [0.15, 0.25, 0.5])
def test_fbp_recovers_the_value_of_a_disc(angles, pixel):
    geometry = sg.tomo.ParallelBeam(angles, 96, center=44.6, spacing=0.25)
    image = sg.tomo.fbp(disc_sinogram(geometry, 2, -1, 6), geometry, (50, 61), pixel)
    y, x = np.ogrid[24.5:-25:-1, -30:31]
    radius = np.hypot(pixel * x - 2, pixel * y + 1)
    assert np.abs(image[radius < 5] - 1).max() < 0.02


@pytest.mark.parametrize("center", [9.3, 50.5])
def test_fbp_of_a_full_turn_with_the_axis_near_an_edge(center):
    geometry = sg.tomo.ParallelBeam(np.deg2rad(np.arange(0, 360, 2)), 60, center)
    image = sg.tomo.fbp(disc_sinogram(geometry, 4, 0, 40), geometry, 61)
    assert np.abs(image[10:-10, 10:-10] - 1).max() < 0.03


def test_fbp_in_every_namespace(space):
    geometry = sg.tomo.ParallelBeam(np.arange(5) * 0.6, 16)
    sinogram = sg.tomo.Projector(geometry) @ shepp_logan(16)
    image = sg.tomo.fbp(space.put(sinogram), geometry)
    assert space.holds(image)
    assert relative_error(space.get(image), sg.tomo.fbp(sinogram, geometry)) < 100 * space.eps


def test_degrees_draw_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        sg.tomo.ParallelBeam(np.arange(180), 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 8), "angles"),
        (([0, np.nan], 8), "angles"),
        (([0], 0), "detectors"),
        (([0], 8, np.inf), "center"),
        (([0], 8, None, -1), "spacing"),
    ],
)
def test_bad_geometry_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sg.tomo.ParallelBeam(*arguments)
