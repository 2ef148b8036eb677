"""Each flaw is mended with no flags, reported, and warned of when its correction is turned off."""

import functools
import re
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import sr3gpu as sg
from tests.support.flawed import FULL, HALF, Specimen, counts, jitter
from tests.support.oracles import relative_error

pytestmark = pytest.mark.slow

COLUMNS, CENTER, BEAM, DARK = 128, 65.3, 2e4, 100
FAN = {"spacing": 2, "source_origin": 250, "source_detector": 500}
SPECIMEN = Specimen(50)
CLEAN = SPECIMEN.integrals(HALF, COLUMNS, CENTER)


def flats(rows=1, columns=COLUMNS, beam=BEAM, count=8):
    return counts(np.zeros((count, rows, columns)), beam, seed=1) + DARK


@pytest.fixture(scope="module")
def recon(tmp_path_factory):
    def run(data, angles=HALF, **options):
        path = tmp_path_factory.mktemp("flaws") / "o.npy"
        if isinstance(data, np.ndarray):
            data = data.reshape(len(data), -1, data.shape[-1])
            calibration = {
                "flats": flats(*data.shape[1:]),
                "darks": np.full((1, *data.shape[1:]), DARK),
            }
            data, options = data + DARK, {"angles": angles} | calibration | options
        with warnings.catch_warnings(action="ignore", category=sg.tomo.FitWarning):
            report = sg.tomo.reconstruct_volume(data, path, device="cpu", **options)
        return SimpleNamespace(volume=np.load(path), warning=report["fit"]["warning"], **report)

    return run


def error(found, specimen=SPECIMEN, heights=(0,)):
    truths = [specimen.image(found.size, found.pixel_size, z) for z in heights]
    return max(map(relative_error, found.volume, truths * (len(found.volume) // len(truths))))


@pytest.fixture(scope="module")
def mended(recon):
    clean = error(recon(counts(CLEAN)))

    def check(found, *args):
        assert error(found, *args) < 1.5 * clean
        assert found.warning is None
        return found

    return check


def test_a_clean_scan_is_left_alone(recon):
    found = recon(counts(np.stack([CLEAN] * 4, axis=1)))
    assert (found.masked, found.tilt, found.shifts, found.vertical_shifts) == (0, 0, None, None)
    assert (found.flats_interpolated, found.air_corrected, found.warning) == (False, False, None)
    assert found.fit["over_noise"] == pytest.approx(1, abs=0.25)
    assert [len(found.fit[name]) for name in ("by_view", "by_column", "by_row")] == [120, 128, 4]
    off = recon(counts(np.stack([CLEAN] * 4, axis=1)), outliers="off", shifts="off", tilt="off")
    assert relative_error(found.volume, off.volume) < 1e-4


@pytest.mark.parametrize(
    ("share", "width", "value"),
    [(1e-3, 1, 65_000), (1e-2, 1, 30_000), (2e-3, 3, 40_000), (3e-4, 9, 50_000), (1e-3, 1, 500)],
    ids=["few", "many", "wide", "tracks", "dark"],
)
def test_zingers(recon, mended, share, width, value):
    data, hit = counts(CLEAN), np.random.default_rng(2).random(CLEAN.shape) < share
    hit = functools.reduce(np.logical_or, (np.roll(hit, k, axis=1) for k in range(width)))
    data[hit] = value
    assert 0.9 * hit.sum() <= mended(recon(data)).zingers <= 2.5 * hit.sum()
    assert "zingers" in recon(data, outliers="off").warning or width > 2


@pytest.mark.parametrize("count", [2, 8])
def test_zingers_in_the_flats_and_darks(recon, mended, count):
    spoilt, darks = flats(count=count), np.full((3, 1, COLUMNS), DARK, np.uint16)
    spoilt[[0, 1, 1], 0, [30, 63, 90]] = darks[0, 0, 67] = 65_000
    mended(recon(counts(CLEAN), flats=spoilt, darks=darks))
    assert re.search("stripe|zingers", recon(counts(CLEAN), flats=spoilt, outliers="off").warning)


def test_a_flat_that_lost_the_beam(recon, mended):
    spoilt = flats()
    spoilt[3] = DARK
    assert not mended(recon(counts(CLEAN), flats=spoilt)).air_corrected


@pytest.mark.parametrize(
    ("views", "level"),
    [([40, 41, 42], 1e-4), ([0, 77, 119], 0.5), (range(60, 66), 0), ([15], None)],
    ids=["lost", "dim", "dark", "no object"],
)
def test_bad_frames(recon, mended, views, level):
    data, views = counts(CLEAN), list(views)
    data[views] = counts(0 * CLEAN[views]) if level is None else counts(CLEAN[views], level * BEAM)
    assert mended(recon(data)).bad_views == views
    assert level == 0 or recon(data, outliers="off", air="off").warning


def test_a_beam_that_flickers(recon, mended):
    data = counts(CLEAN + np.random.default_rng(0).normal(0, 0.04, (len(HALF), 1)))
    assert mended(recon(data)).air_corrected
    assert "brightness" in recon(data, air="off").warning


def drifting(time):
    """The beam at a share of the way through the scan."""
    time, place = np.reshape(time, (-1, 1)), np.arange(COLUMNS) / 3.7
    return BEAM * (1 - time / 8) * (1 + 0.15 * np.sin(place) + 0.1 * time * np.cos(place))


def test_flats_from_before_and_after(recon, mended):
    data = counts(CLEAN, drifting(np.linspace(0, 1, len(HALF))))
    both = counts(np.zeros((12, COLUMNS)), drifting([0] * 6 + [1] * 6)) + DARK
    assert mended(recon(data, flats=both)).flats_interpolated
    assert "flats" in recon(data, flats=both, outliers="off").warning


def test_flats_among_the_projections(recon, mended, tmp_path):
    keys = np.r_[[1] * 4, np.tile([0] * 30 + [1] * 4, 4)]
    views = np.minimum(np.cumsum(keys == 0) - (keys == 0), 119)
    frames = counts(CLEAN[views] * (keys == 0)[:, None], drifting(np.abs(views / 60 - 1)))
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/instrument/detector/data"], file["entry/instrument/detector/image_key"] = (
            frames[:, None],
            keys,
        )
        file["entry/sample/rotation_angle"] = np.degrees(HALF[views])
    assert mended(recon(tmp_path / "scan.nx")).flats_interpolated


def test_a_centre_that_moves_from_row_to_row(recon, mended):
    centers = CENTER + 0.4 * np.arange(-3, 4)
    data = counts(np.stack([SPECIMEN.integrals(HALF, COLUMNS, c) for c in centers], axis=1))
    found = mended(recon(data))
    assert (found.tilt, found.center) == pytest.approx((21.8, CENTER), abs=1)
    mended(recon(data, tilt=21.8, center=CENTER, lam=found.lam))
    assert "tilted axis" in recon(data, tilt="off").warning


TALL = Specimen(50, count=40, height=22)


def frames(rows, tilt=0.0, across=0.0, along=0.0):
    """Of `TALL`, on a detector that is turned by `tilt` degrees and shifted in each view."""
    slope, middle = np.tan(np.radians(tilt)), (rows - 1) / 2
    along, across = np.reshape(along, (-1, 1)), np.reshape(across, (-1, 1))
    columns, stack = np.arange(COLUMNS) - CENTER - across, []
    for row in range(rows):
        height = row - middle - along
        stack.append(
            TALL.integrals(
                HALF, COLUMNS, CENTER + across + slope * height, z=height + slope * columns
            )
        )
    return counts(np.stack(stack, axis=1))


@pytest.fixture(scope="module")
def tall_error(recon):
    return error(recon(frames(33), rows=slice(15, 18)), TALL, [-1, 0, 1])


def test_a_detector_that_is_turned(recon, tall_error):
    found = recon(frames(33, tilt=-2.5), rows=slice(15, 18))
    assert found.tilt == pytest.approx(-2.5, abs=0.3)
    assert error(found, TALL, [-1, 0, 1]) < 1.5 * tall_error


def test_a_dead_row_on_a_turned_detector(recon, tall_error):
    data = frames(33, tilt=2.5)
    data[:, 16] = 0
    assert (
        error(recon(data, rows=slice(15, 18)), TALL, [-1, 0, 1]) < 2 * tall_error
    )  # it has lost a row


def test_an_object_that_overfills_the_frames_is_not_shifted_along_the_axis(recon):
    wide = Specimen(85)
    rows = [
        wide.integrals(HALF, COLUMNS, CENTER + 0.3 * row * np.cos(HALF)) for row in range(-10, 10)
    ]
    assert recon(counts(np.stack(rows, axis=1)), rows=10, lam=0.2).vertical_shifts is None


@pytest.mark.parametrize(
    ("tilt", "across", "along"),
    [
        (0, 0, jitter(HALF, 2, seed=5)),
        (0, 4, jitter(HALF, 2, seed=5)),
        (2, 3, jitter(HALF, 2, seed=5)),
        (0, 0, 3 * (HALF > 2.2)),
        (0, 0, np.linspace(-2, 2, len(HALF))),
    ],
    ids=["alone", "and across", "and a tilt", "a slip", "a drift"],
)
def test_shifts_along_the_axis(recon, tall_error, tilt, across, along):
    found = recon(frames(33, tilt, jitter(HALF, across), along), rows=slice(15, 18))
    offset = np.mean(found.vertical_shifts - along)
    assert np.std(found.vertical_shifts - along) < 0.15
    assert error(found, TALL, offset + np.arange(-1, 2)) < 1.5 * tall_error


@pytest.mark.parametrize(
    "shifts",
    [
        jitter(HALF, 0.8),
        jitter(HALF, 9),
        jitter(HALF, 3) * (np.arange(120) % 10 == 0),
        2 * np.sin(5 * HALF),
    ],
    ids=["small", "large", "a few", "smooth"],
)
def test_shifts_across_the_axis(recon, mended, shifts):
    rigid = np.column_stack([HALF**0, np.cos(HALF), np.sin(HALF)])
    shifts = shifts - rigid @ np.linalg.lstsq(rigid, shifts)[0]
    data = counts(SPECIMEN.integrals(HALF, COLUMNS, CENTER + shifts))
    assert np.std(mended(recon(data)).shifts - shifts) < 0.1
    assert recon(data, shifts="off").warning


def test_shifts_from_a_file(recon, mended, tmp_path):
    np.savetxt(tmp_path / "shifts.txt", shifts := jitter(HALF, 4))
    data = counts(SPECIMEN.integrals(HALF, COLUMNS, CENTER + shifts))
    mended(recon(data, shifts=tmp_path / "shifts.txt"))
    assert "shifted from one another" in recon(data, shifts=-shifts, center=CENTER).warning


def test_shifts_of_an_object_that_overfills_the_detector(recon):
    shifts = jitter(HALF, 3)
    found = recon(counts(Specimen(85, count=50).integrals(HALF, COLUMNS, CENTER + shifts)))
    assert np.std(found.shifts - shifts) < 0.2
    assert found.center == pytest.approx(CENTER, abs=0.4)


def test_shifts_of_a_fan_with_zingers(recon, mended):
    data = counts(SPECIMEN.integrals(FULL, COLUMNS, CENTER + jitter(FULL, 3), 250))
    data[np.random.default_rng(0).random(data.shape) < 1e-3] = 65_000
    assert not mended(recon(data, FULL, **FAN)).reversed


@pytest.mark.parametrize("angles", [FULL, FULL[:142]], ids=["full", "short"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_way_that_a_fan_turns(recon, mended, angles, sign):
    data = counts(SPECIMEN.integrals(sign * angles, COLUMNS, CENTER, 250))
    assert mended(recon(data, angles, **FAN)).reversed == (sign < 0)
    if sign < 0 and angles is FULL:
        assert "turns the other way" in recon(data, angles, direction="as-given", **FAN).warning


@pytest.mark.parametrize(
    ("center", "source"), [(70.4, None), (5.7, None), (11.2, 250), (68.1, -250)]
)
def test_half_acquisition(recon, mended, center, source):
    specimen, sign = Specimen(60), np.sign(source or 1)
    data = counts(specimen.integrals(sign * FULL, 80, center, source and 250))
    found = mended(recon(data, FULL, **(FAN if source else {})), specimen)
    assert found.center == pytest.approx(center, abs=0.25)
    assert 120 < found.size <= 2 * max(center, 79 - center) + 2


def test_a_given_size_is_kept_for_half_acquisition(recon):
    data = counts(Specimen(60).integrals(FULL, 80, 70.4))
    assert recon(data, FULL, size=80, lam=0.2).volume.shape == (1, 80, 80)


@pytest.mark.parametrize("method", ["sr3", "fbp"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [({"center": CENTER + 1.5}, "wrong centre"), ({"angles": 2 * HALF}, "wrong `angles`")],
)
def test_flaws_that_nothing_mends_are_named(recon, method, options, cause):
    assert cause in recon(counts(CLEAN), method=method, **options).warning


@pytest.mark.parametrize("center", [63.5, 63.8, 64.1, 64.3])
def test_a_cylinder_about_the_axis_is_no_stripe(recon, center):
    cylinder = Specimen(40, count=0)
    cylinder.balls = [(0, 0, 0, 40.3, 1), (0, 0, 0, 33.1, -1)]
    found = recon(counts(cylinder.integrals(HALF, COLUMNS, center), 6e4), flats=flats(beam=6e4))
    assert (found.masked, found.warning) == (0, None)


def test_a_wide_stripe_is_mended_or_named(recon, mended):
    mended(recon(data := counts(CLEAN + 0.15 * (np.abs(np.arange(COLUMNS) - 40) < 4))))
    assert "stripe" in recon(data, rings="strong").warning


def test_an_object_that_changed_is_noticed(recon):
    data = counts(np.r_[CLEAN[:60], Specimen(50, seed=1).integrals(HALF[60:], COLUMNS, CENTER)])
    assert "moved" in recon(data).warning


def test_the_stages_on_arrays_give_what_the_command_does(recon):
    data = counts(SPECIMEN.integrals(HALF, COLUMNS, CENTER + jitter(HALF, 3)))
    data[np.random.default_rng(0).random(data.shape) < 1e-3] = 65_000
    scan = sg.tomo.load(data + DARK, angles=HALF, flats=flats()[:, 0], darks=np.full(COLUMNS, DARK))
    sinogram, weights = sg.tomo.correct(scan.read()[0][:, 0], scan.geometry())
    with pytest.warns(sg.tomo.FitWarning, match="shifted"):
        sg.tomo.check_fit(
            sg.tomo.reconstruct(sinogram, scan.geometry(CENTER)).x, sinogram, scan.geometry(CENTER)
        )
    geometry = sg.tomo.align(sinogram, scan.geometry(), weights)
    image = sg.tomo.reconstruct(sinogram, geometry, 0.2, weights=weights).x
    assert relative_error(image, recon(data, lam=0.2).volume[0]) < 0.005
    assert sg.tomo.check_fit(image, sinogram, geometry, weights).badness < 1


def test_the_cracks_of_the_tooth_are_no_zingers_and_it_draws_no_warning(recon, scans):
    found = recon(scans / "tooth_dx.h5", every=6)
    assert (found.masked, found.warning, found.shifts, found.tilt) == (0, None, None, 0)


def test_the_neutron_bundle_is_rid_of_its_zingers(recon, scans):
    found, spoilt = (
        recon(scans / "psi_bundle_64rows.h5", rows=31, every=4, outliers=switch, lam=0.5)
        for switch in ("auto", "off")
    )
    air = np.s_[0, :, :120]
    assert np.ptp(found.volume[air]) < np.ptp(spoilt.volume[air]) / 2
    assert (found.warning, "zingers" in spoilt.warning) == (None, True)


def test_the_needle_is_round(recon, scans):
    (image,) = recon(scans / "needle_HAADF.mrc", axis="horizontal", rows=130).volume
    inside = np.argwhere(image > image.max() / 2)
    radii = np.linalg.norm(inside - inside.mean(axis=0), axis=1)
    assert radii.max() < 1.1 * np.sqrt(len(inside) / np.pi)
