"""Each flaw of real data, planted in a simulated scan and seen to be removed."""

import numpy as np
import pytest

import sr3gpu as sg
from tests.support.oracles import relative_error

GEOMETRY = sg.tomo.ParallelBeam(np.deg2rad(np.arange(0, 180, 2)), 96)
TRUTH = np.pad(0.05 * sg.problems.shepp_logan(72), 12)
CLEAN = sg.tomo.Projector(GEOMETRY) @ TRUTH


@pytest.fixture
def reconstruct(tmp_path):
    def run(stored, **options):
        np.save(tmp_path / "scan.npy", stored)
        scan = sg.tomo.load(tmp_path / "scan.npy", angles="0:180")
        options = {"center": 47.5, "lam": 0.01, "device": "cpu", "overwrite": True} | options
        report = sg.tomo.reconstruct_volume(scan, tmp_path / "out.npy", **options)
        return np.load(tmp_path / "out.npy")[0], report

    return run


def test_clean_data_is_left_alone(reconstruct):
    image, report = reconstruct(CLEAN)
    assert (report["grid"], report["air_corrected"], report["masked"]) == (96, False, 0)
    assert (
        relative_error(image, sg.tomo.reconstruct(CLEAN.astype(np.float32), GEOMETRY, 0.01).x)
        < 2e-3
    )


def test_air_that_is_not_one_and_drifts(reconstruct):
    dimmed = CLEAN + np.linspace(0.3, 0.36, len(CLEAN))[:, None]
    assert relative_error(reconstruct(dimmed)[0], reconstruct(CLEAN)[0]) < 0.01
    assert relative_error(reconstruct(dimmed, air="off")[0], TRUTH) > 0.2


def test_stripes_and_an_erratic_column(reconstruct):
    striped = CLEAN.copy()
    striped[:, [30, 55, 56]] += [0.1, -0.08, -0.08]
    striped[:, 70] += np.random.default_rng(0).standard_normal(len(CLEAN))
    errors = {
        rings: relative_error(reconstruct(striped, rings=rings)[0], TRUTH)
        for rings in ("strong", "all", "off")
    }
    assert max(errors["strong"], errors["all"]) < errors["off"] / 4


def test_a_tube_around_the_axis_is_not_a_ring(reconstruct):
    tube = 0.05 * np.clip(1.5 - np.abs(np.hypot(*np.mgrid[-47.5:48, -47.5:48]) - 25), 0, 1)
    assert relative_error(reconstruct(sg.tomo.Projector(GEOMETRY) @ tube)[0], tube) < 0.1


@pytest.mark.parametrize("method", ["sr3", "fbp"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(reconstruct, method):
    y, x = np.mgrid[-64.5:65, -64.5:65]
    disc = 0.01 * (np.hypot(x, y) < 62) + 0.01 * (np.hypot(x - 15, y) < 12)
    image, _ = reconstruct(sg.tomo.Projector(GEOMETRY, 130) @ disc, method=method)
    radius = np.hypot(x, y)[17:-17, 17:-17]
    assert image[(radius > 43) & (radius < 48)].max() < 0.0115
    assert np.median(image[radius < 40]) == pytest.approx(0.01, rel=0.2)


def test_a_small_image_is_the_middle_of_the_large_one(reconstruct):
    assert relative_error(reconstruct(CLEAN, size=40)[0], TRUTH[28:-28, 28:-28]) < 0.1


def test_count_weights_help_where_few_photons_get_through(reconstruct):
    counts = np.random.default_rng(0).poisson(3000 * np.exp(-6 * CLEAN))
    errors = [
        relative_error(reconstruct(counts, lam="auto", count_weights=on)[0], 6 * TRUTH)
        for on in (False, True)
    ]
    assert errors[1] < errors[0]


def test_a_wire_in_a_narrow_scan_is_not_a_ring(tmp_path):
    wire = np.pad(np.full((32, 32), 0.01), 16)
    wire[31, 44] = 0.2
    beam = sg.tomo.ParallelBeam(np.deg2rad(np.linspace(-20, 20, 41)), 64)
    np.save(tmp_path / "scan.npy", sg.tomo.Projector(beam) @ wire)
    scan = sg.tomo.load(tmp_path / "scan.npy", angles=beam.angles)
    sg.tomo.reconstruct_volume(scan, tmp_path / "o.npy", center=31.5, lam=0.003, device="cpu")
    assert np.load(tmp_path / "o.npy")[0, 31, 44] > 0.08


def test_nonnegativity(reconstruct):
    noisy = CLEAN + 0.02 * np.random.default_rng(0).standard_normal(CLEAN.shape)
    assert reconstruct(noisy)[0].min() < 0 == reconstruct(noisy, nonnegative=True)[0].min()
