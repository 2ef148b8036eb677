"""Hardening, fringes, metal, drifted gains and frames with no picture, on exact line integrals."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy.fft import dctn, idctn

from bench.cone_phantom import Phantom, circle
from sr3gpu import tomo
from sr3gpu.tomo.corrections import Rings
from sr3gpu.tomo.pipeline.settings import Settings
from sr3gpu.tomo.pipeline.survey import examine
from tests.support.oracles import relative_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run")]

N, CENTER, BEAM = 128, 65.2, 2e4
HALF, FULL = np.linspace(0, np.pi, 120, endpoint=False), np.linspace(0, 2 * np.pi, 180, False)
FAN = {"source_origin": 220, "source_detector": 220}
# An ellipse is its value, the x and y of its middle, and its half-axes, all in pixels.
BODY = [
    (0.015, 0, 0, 52, 40),
    (-0.01, -20, 8, 10, 14),
    (0.012, 22, 14, 7, 7),
    (0.007, 5, -22, 15, 6),
]
DISC, TUBE = [(0.015, 0, 0, 50, 50)], [(0.03, 0, 0, 58, 58), (-0.03, 0, 0, 54.5, 54.5)]
PINS = [(0.9, -14, -10, 3, 3), (0.9, 18, -3, 3, 3)]


def integrals(ellipses, angles=HALF, source=None, center=CENTER, columns=N, fine=3):
    t = (np.arange(fine * columns) + 0.5) / fine - 0.5 - center
    theta, total = angles[:, None], 0
    if source:
        theta, t = theta - np.arctan(t / source), source * np.sin(np.arctan(t / source))
    for value, x, y, a, b in ellipses:
        width = (a * np.cos(theta)) ** 2 + (b * np.sin(theta)) ** 2
        chords = np.maximum(width - (t - x * np.cos(theta) - y * np.sin(theta)) ** 2, 0)
        total = total + 2 * value * a * b / width * np.sqrt(chords)
    return total.reshape(len(angles), columns, fine).mean(axis=2)


def picture(ellipses):
    x = (np.arange(3 * N) + 0.5) / 3 - N / 2
    parts = (
        v * (np.hypot((x - cx) / a, (x[:, None] + cy) / b) < 1) for v, cx, cy, a, b in ellipses
    )
    return sum(parts).reshape(N, 3, N, 3).mean(axis=(1, 3))


def tube(p):
    """What gets through, of a spectrum with two lines."""
    return 0.45 * np.exp(-1.6 * p) + 0.55 * np.exp(-0.5 * p)


def exposed(light, seed=0):
    """Counts, and the keyword for their flats."""
    rng, light = np.random.default_rng(seed), light.reshape(len(light), -1, light.shape[-1])
    counts, flats = (rng.poisson(BEAM * a) for a in (light, np.ones((20, *light.shape[1:]))))
    return counts.astype("u2"), {"flats": flats.astype("u2")}


def recon(light, angles=HALF, **options):
    counts, flats = exposed(light) if light.dtype.kind == "f" else (light, {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        options = flats | {"angles": angles, "device": "cpu", "overwrite": True} | options
        report = tomo.reconstruct_volume(counts, "o.npy", **options)
    said, volume = " ".join(str(each.message) for each in caught), np.load("o.npy")
    return SimpleNamespace(image=volume[0], volume=volume, warned=said, **report)


def scaled_error(found, wanted):
    return relative_error(found * np.vdot(found, wanted) / np.vdot(found, found), wanted)


TRUTH, CLEAN = picture(BODY), integrals(BODY)


@pytest.fixture(scope="module")
def clean_error(tmp_path_factory):
    counts, flats = exposed(np.exp(-CLEAN))
    path = tmp_path_factory.mktemp("clean") / "o.npy"
    tomo.reconstruct_volume(counts, path, angles=HALF, device="cpu", **flats)
    return relative_error(np.load(path)[0], TRUTH)


@pytest.mark.parametrize("seed", range(120))
def test_nothing_fires_on_a_clean_scan(seed):
    rng = np.random.default_rng(seed)
    outline = (
        rng.uniform(0.003, 0.03),
        *rng.uniform(-4, 4, 2) * (seed % 4 > 0),
        *rng.uniform(30, 52, 2),
    )
    details = [
        (outline[0] * rng.uniform(-0.5, 2), *rng.uniform(-16, 16, 2), *rng.uniform(1, 9, 2))
        for _ in range(rng.integers(8))
    ]
    source, turn = (None, 220, 220)[seed % 3], (0.5, 1, 0.62)[seed % 3]
    angles = np.linspace(0, 2 * np.pi * turn, rng.choice([20, 50, 130, 400]), endpoint=False)
    ellipses = [outline, *details, *TUBE * (seed % 5 == 0)]
    counts, flats = exposed(np.exp(-integrals(ellipses, angles, source, 63.5 + rng.normal())), seed)
    scan = tomo.load(counts, angles=angles, **flats, **(FAN if source else {}))
    with warnings.catch_warnings(action="error"):
        recipe = examine(*Settings.from_user(scan), {})[0].recipe
    steps = recipe.preprocessing
    assert not any([steps.phase, steps.blank_views, recipe.is_truncated])
    assert steps.corrections == (Rings(wide_stripes=True),)
    row = scan.read()[0][:, 0], np.ones(counts.shape[::2], np.float32)
    row += (recipe.calibration.applied(scan.geometry()),)
    narrow = replace(steps, corrections=(Rings(),))
    np.testing.assert_array_equal(steps(*row).sinogram, narrow(*row).sinogram)


@pytest.mark.parametrize(
    ("thickness", "angles", "source"),
    [(1, HALF, None), (2.5, HALF, None), (2, FULL, 220), (2, FULL[:112], 220)],
)
def test_hardening_is_found(clean_error, thickness, angles, source):
    found = recon(
        tube(thickness * integrals(BODY, angles, source)), angles, **(FAN if source else {})
    )
    assert found.hardening
    assert scaled_error(found.image, TRUTH) < 1.4 * clean_error


def test_a_round_object_is_only_suspected_and_can_be_flattened():
    light, wanted = tube(1.5 * integrals(DISC)), picture(DISC)
    found, flat = recon(light), recon(light, hardening="flatten")
    assert (found.hardening, "flatten" in found.warned, flat.warned) == (None, True, "")
    assert scaled_error(flat.image, wanted) < scaled_error(found.image, wanted) / 2


@pytest.mark.parametrize("given", ["0.2,-0.01", (0.2, -0.01)])
def test_a_given_polynomial_is_applied(given):
    options = {"rings": "off", "hardening": given}
    found = tomo.correct(CLEAN, tomo.ParallelBeam(HALF, N, CENTER), **options)[0]
    np.testing.assert_allclose(found, CLEAN + 0.2 * CLEAN**2 - 0.01 * CLEAN**3, atol=1e-5)


def test_hardening_that_was_turned_off_is_named():
    assert "beam hardening, as" in recon(tube(3 * CLEAN), hardening="off").warned


def fringed(light, length):
    """By the transport-of-intensity equation, of which Paganin's filter is the inverse."""
    rows, columns = (np.pi * np.arange(n) / n for n in light.shape[1:])
    squares = rows[:, None] ** 2 + columns**2
    blurred = dctn(light, axes=(1, 2)) * np.exp(-0.6 * squares)
    return [idctn(blurred * gain, axes=(1, 2)) for gain in (1 + length**2 * squares, 1)]


@pytest.mark.parametrize(("absorption", "length"), [(0.3, 2), (0.1, 4)])
def test_the_length_of_the_fringes_is_found(absorption, length):
    light, _ = fringed(np.exp(-absorption * CLEAN[:, None]), length)
    found, given = recon(light), recon(light, phase=length)
    assert found.phase == pytest.approx(length, rel=0.12)
    assert found.warned == ""
    errors = [relative_error(each.image, absorption * TRUTH) for each in (found, given)]
    assert errors[0] < 1.3 * errors[1] < 0.2


def test_the_filter_leaves_no_seams():
    light = np.random.default_rng(0).uniform(0.5, 1.5, (4, 120, 16)).astype(np.float32)
    light[1, 60, 3] = np.nan
    scan = tomo.load(light, angles=HALF[:4], flats=np.ones((120, 16))).with_phase(2.5)
    (whole, weights), parts = scan.read(), [scan.read(slice(k, k + 8))[0] for k in range(0, 120, 8)]
    np.testing.assert_allclose(np.hstack(parts), whole, atol=5e-5)
    assert np.argwhere(weights == 0).tolist() == [[1, 60, 3]]


def test_the_length_follows_from_the_physics(run):
    with h5py.File("s.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = exposed(np.exp(-CLEAN))[0], np.degrees(HALF)
        for name, value, unit in [
            ("monochromator/energy", 24797, "eV"),
            ("detector/actual_pixel_size_x", 2, "um"),
        ]:
            file.create_dataset(f"measurement/instrument/{name}", data=value).attrs["units"] = unit
    command = ["recon", "s.h5", "--method", "fbp", "--delta-beta", 100, "-o", "o.npy"]
    assert "give --distance in mm" in run(*command).err
    # √(100 · 0.05 nm · 50 mm / 4π) is 4.46 µm.
    assert "2.23 pixels long" in run(*command, "--distance", 50).err


def test_metal_is_left_out_and_put_back(clean_error):
    found = recon(np.exp(-CLEAN / 2) * tube(integrals(PINS)) + 0.002)
    near = picture([(1, x, y, 6, 6) for _, x, y, *_ in PINS]) > 0
    assert found.metal
    assert relative_error(found.image[~near], TRUTH[~near] / 2) < 2 * clean_error
    assert found.image[picture(PINS) > 0.8].min() > 0.25
    assert recon(np.exp(-CLEAN / 2) * tube(integrals(PINS)), metal="off", lam=1).metal is None


def test_starved_rays_are_weighted_by_their_counts():
    plate = [(0.09, 0, 0, 56, 12), (-0.04, 20, 2, 5, 5)]
    found, plain = (
        recon(np.exp(-integrals(plate)), count_weights=given) for given in (None, False)
    )
    assert (found.count_weights, plain.count_weights) == (True, False)
    assert relative_error(found.image, picture(plate)) < relative_error(plain.image, picture(plate))


@pytest.mark.parametrize(
    "gains",
    [
        1 + 0.01 * np.random.default_rng(1).standard_normal(N),
        1 - 0.06 * (abs(np.arange(N) - 96) < 5),
    ],
    ids=["scatter", "speck"],
)
def test_rings_are_removed(clean_error, gains):
    errors = [
        relative_error(recon(np.exp(-CLEAN) * gains, rings=k).image, TRUTH)
        for k in ("auto", "strong")
    ]
    assert errors[0] < min(1.4 * clean_error, errors[1])


def test_a_tube_on_the_axis_is_no_ring():
    beam, clean = tomo.ParallelBeam(HALF, N, CENTER), integrals(BODY + TUBE)
    gains = 0.01 * np.random.default_rng(1).standard_normal(N)
    left = (tomo.correct(clean + gains, beam)[0] - clean).mean(axis=0)
    assert np.abs(left).max() <= np.abs(gains).max() + 1e-6
    assert left.std() < 0.85 * gains.std()


SPOILS = {
    "blank": lambda frames, bad: frames.__setitem__(bad, 0),
    "saturated": lambda frames, bad: frames.__setitem__(bad, 65535),
    "repeated": lambda frames, bad: frames.__setitem__(bad, frames[bad.start - 1]),
}


@pytest.mark.parametrize("bad", [slice(10, 20), slice(4, 20)])
@pytest.mark.parametrize("spoil", [*SPOILS, "shutter"])
@pytest.mark.parametrize("name", ["flats", "darks"])
def test_calibrations_with_no_picture_are_left_out(name, spoil, bad):
    counts, flats = exposed(np.exp(-CLEAN))
    dark = np.random.default_rng(2).poisson(900, (20, 1, N)).astype("u2")
    given = {"flats": flats["flats"] + dark[::-1], "darks": dark}
    sound = given | {name: given[name][: bad.start].copy()}
    wanted = tomo.load(counts + 900, angles=HALF, **sound).read()[0]
    if spoil == "shutter":
        given[name][bad] = given["darks" if name == "flats" else "flats"][bad]
    else:
        SPOILS[spoil](given[name], bad)
    scan = tomo.load(counts + 900, angles=HALF, **given)
    np.testing.assert_array_equal(scan.read()[0], wanted)
    assert (scan.dropped[name], scan.flat_groups) == (bad.stop - bad.start, 1)


def test_flats_that_are_all_blank_draw_a_warning(clean_error):
    found = recon(exposed(np.exp(-CLEAN))[0], flats=np.zeros((5, 1, N), "u2"))
    assert "all 5 flats are blank" in found.warned
    assert relative_error(found.image, TRUTH) < 1.4 * clean_error


@pytest.mark.parametrize("spoil", [*SPOILS, "shutter"])
def test_most_projections_may_hold_no_picture(spoil):
    order = np.random.default_rng(0).permutation(len(HALF))
    (counts, flats), bad = exposed(np.exp(-CLEAN[order])), slice(50, 120)
    if spoil == "shutter":
        counts[bad] = np.random.default_rng(1).poisson(3, counts[bad].shape)
    else:
        SPOILS[spoil](counts, bad)
    found = recon(counts, HALF[order], **flats)
    assert found.bad_views == [*range(50, 120)]
    assert relative_error(found.image, TRUTH) < 0.06


def test_an_object_that_is_cut_off_draws_a_word():
    found = recon(np.exp(-integrals([(0.005, 0, 0, 150, 130), *BODY[1:]])), lam=0.3)
    assert (found.cut_off, "offset" in found.warned) == (True, True)


def test_a_cause_that_no_trial_confirms_is_unknown():
    moved = np.r_[CLEAN[:60], integrals([(v, -x, y + 9, b, a) for v, x, y, a, b in BODY])[60:]]
    assert "cause is unknown" in recon(np.exp(-moved), shifts="off", center=CENTER).warned


def cone(phantom, size=48, views=60):
    beam = circle(size, views)
    given = {
        name: getattr(beam, name)
        for name in ("angles", "source_origin", "source_detector", "spacing")
    }
    return phantom.integrals(beam), beam, given


def test_a_cone_is_unhardened_in_files_and_in_arrays():
    balls = Phantom(0, 0, np.array([[-9.0, 0, 0, 11, 1], [11, 2, 0, 8, 1], [3, -14, 2, 5, 1]]))
    (p, beam, given), wanted = cone(balls), balls.volume((48, 48, 48))
    found, plain = (recon(tube(0.08 * p), hardening=k, **given) for k in ("auto", "off"))
    assert scaled_error(found.volume, wanted) < scaled_error(plain.volume, wanted) / 1.3
    hard = -np.log(tube(0.08 * p))
    assert scaled_error(tomo.correct(hard, beam)[0], p) < scaled_error(hard, p) / 3


@pytest.mark.parametrize("memory", [None, 0.2605])
def test_metal_in_a_cone(memory):
    body, pins = (
        Phantom.random(19, 15, 6),
        Phantom(0, 0, np.array([[-6, 3, 5, 2, 1.0], [7, -2, 5, 2, 1]])),
    )
    p, beam, given = cone(body)
    light = np.exp(-0.02 * p) * tube(1.5 * pins.integrals(beam)) + 0.002
    found, wanted = recon(light, memory=memory, **given), 0.02 * body.volume((48, 48, 48))
    away = pins._replace(balls=pins.balls * [1, 1, 1, 2.2, 1]).volume((48, 48, 48)) == 0
    assert (found.coarsening > 1, bool(found.metal)) == (bool(memory), True)
    assert relative_error(found.volume[away], wanted[away]) < 0.1
    assert found.volume.max() > 0.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--hardening", "lots"], "give auto, off, flatten"),
        (["--hardening", "1,2,3"], "C2,C3"),
        (["--hardening", "nan"], "C2,C3"),
        (["--hardening=-2"], "would read less"),
        (["--phase", "-1"], "auto or off"),
        (["--phase", "1e4"], "the detector has 128"),
        (["--phase", "2", "--delta-beta", "9"], "give only one"),
        (["--delta-beta", "9"], "--energy in keV, --distance in mm, --spacing in mm"),
        (["--energy", "9"], "only used with --delta-beta"),
    ],
)
def test_bad_flags_are_named(run, flags, message):
    np.save("s.npy", CLEAN)
    outcome = run("recon", "s.npy", "--angles", "0:180", *flags, "-o", "o.npy")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize("dead", [[0], [1], [0, 2]])
def test_dead_rows_of_an_array_spare_the_others(dead):
    stack, beam = np.stack([CLEAN] * 3, axis=1), tomo.ParallelBeam(HALF, N, CENTER)
    stack[:, dead] = np.nan
    with pytest.warns(UserWarning, match=f"from row {dead[0]} on, are dead"):
        values, weights = tomo.correct(stack, beam)
    assert np.flatnonzero(~weights.any(axis=(0, 2))).tolist() == dead
    assert relative_error(np.delete(values, dead, 1)[:, 0], CLEAN) < 1e-3
    with pytest.raises(ValueError, match="nearly all NaN"):
        tomo.correct(np.nan * stack, beam)


def test_paganins_filter_follows_the_spacing_of_a_cones_rows():
    waves = np.cos(np.pi * 3 * (np.arange(12) + 0.5) / 12)[:, None] * np.ones((len(FULL), 1, 16))
    beam = tomo.ConeBeam(FULL, (12, 16), 200, 300, spacing=0.5, row_spacing=1.5)
    off = dict.fromkeys(["outliers", "air", "rings", "hardening"], "off")
    found = tomo.correct(-np.log(0.5 + 0.1 * waves), beam, phase=4, **off)[0]
    wanted = 0.5 + 0.1 * waves / (1 + (4 * np.pi * 3 / 12 / 3) ** 2)
    np.testing.assert_allclose(np.exp(-found), wanted, atol=1e-5)
