import numpy as np
import pytest

import sr3gpu as sg
from tests.support.oracles import relative_error

ANGLES = np.r_[np.pi / 4 * np.arange(8), np.random.default_rng(0).uniform(0, 2 * np.pi, 20)]
GRIDS = [
    ((64, 64), 64, None, 1.0, None, 200, 300),
    ((47, 80), 101, 44.3, 0.2, 0.13, 9, 14),
    ((65, 48), 150, 80.0, 1.0, 1.5, 90, 90),
]
each_grid = pytest.mark.parametrize("grid", GRIDS)


def projector(shape, detectors, center, spacing, pixel, origin, detector):
    return sg.tomo.Projector(
        sg.tomo.FanBeam(ANGLES, detectors, origin, detector, center, spacing), shape, pixel
    )


@each_grid
def test_agrees_with_astra_on_a_smooth_image(grid):
    astra, A = pytest.importorskip("astra"), projector(*grid)
    g, (height, width) = A.geometry, (A.pixel_size * n / 2 for n in A.in_shape)
    volume = astra.create_vol_geom(*A.in_shape, -width, width, -height, height)
    behind = g.source_detector - g.source_origin
    beam = astra.create_proj_geom(
        "fanflat", g.spacing, g.detectors, ANGLES, g.source_origin, behind
    )
    beam = astra.geom_postalignment(beam, (g.detectors - 1) / 2 - g.center)
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in A.in_shape), indexing="ij")
    image = np.exp(-8 * ((x - 0.2) ** 2 + (y + 0.1) ** 2)).astype(np.float32)
    assert (
        relative_error(
            A @ image, astra.OpTomo(astra.create_projector("line_fanflat", beam, volume)).FP(image)
        )
        < 0.01
    )


@each_grid
def test_the_adjoint_is_exact(grid):
    assert sg.check_adjoint(projector(*grid)) < 1e-11


def test_every_namespace_projects_alike(space):
    A, x = sg.tomo.Projector(sg.tomo.FanBeam(ANGLES[:3], 19, 30, 45, 8.2), (12, 15)), np.eye(12, 15)
    found = A.T @ (A @ space.put(x))
    assert space.holds(found)
    assert relative_error(space.get(found), A.T @ (A @ x)) < 100 * space.eps


@pytest.mark.parametrize(
    "degrees",
    [np.arange(0, 360, 2), np.linspace(0, 360, 181), np.arange(300, 530)],
    ids=["turn", "inclusive", "short"],
)
def test_fbp_recovers_the_value_of_a_disc(degrees):
    geometry = sg.tomo.FanBeam(np.deg2rad(degrees), 128, 30, 50, center=62.3, spacing=0.3)
    y, x = 0.18 * np.mgrid[63.5:-64:-1, -63.5:64]
    radius = np.hypot(x - 2, y + 3)
    image = sg.tomo.fbp(sg.tomo.Projector(geometry) @ np.clip((6 - radius) / 0.5, 0, 1), geometry)
    assert np.abs(image[radius < 4.5] - 1).max() < 0.02


def test_the_preconditioner_saves_steps():
    geometry = sg.tomo.FanBeam(np.linspace(0, 2 * np.pi, 60, endpoint=False), 64, 100, 150)
    A, L = sg.tomo.Projector(geometry), sg.Gradient((64, 64))
    opaque = sg.LinearOperator(A.__matmul__, A.T.__matmul__, A.in_shape, A.out_shape)
    b = A @ sg.problems.shepp_logan(64)
    fast, slow = (sg.sr3(operator, b, sg.L21(0.05), L, kappa=5) for operator in (A, opaque))
    assert fast.iterations < 0.7 * slow.iterations


def test_impossible_distances_are_named():
    with pytest.raises(ValueError, match="measure both from the source"):
        sg.tomo.FanBeam([0], 8, 100, 50)
    with pytest.raises(ValueError, match="reach the source"):
        sg.tomo.Projector(sg.tomo.FanBeam([0], 500, 100, 150))
