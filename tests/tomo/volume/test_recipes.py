"""A slice alone is that slice of the whole run, and a report repeats its run."""

import dataclasses
import functools
import json
import shlex
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

import sr3gpu as sg
from bench.cone_phantom import Phantom, circle, noisy
from sr3gpu import tomo
from sr3gpu._records import from_json, to_json
from sr3gpu.tomo.pipeline.recipe import Recipe
from tests.support.flawed import Specimen, counts, jitter
from tests.support.oracles import relative_error
from tests.support.scans import measured, write_data_exchange
from tests.tomo.volume.test_earlier_formats import CONE as CONE_FLAGS
from tests.tomo.volume.test_earlier_formats import FIXTURES, copy_scan

pytestmark = pytest.mark.usefixtures("run")

ROWS, COLUMNS, CENTER, BEAM = 20, 64, 33.3, 2e4
ANGLES = np.radians(np.arange(0, 180, 3))
SPECIMEN, FLATS = Specimen(24, height=8), np.full((2, ROWS, COLUMNS), BEAM, np.uint16)
FBP = {"method": "fbp"}


@functools.cache
def integrals(center=CENTER, slope=0.0, shifts=0.0):
    """The first rows hold only a faint trace of the object."""
    centers = center + (jitter(ANGLES, shifts, seed=round(shifts)) if shifts else 0)
    heights = np.arange(ROWS) - (ROWS - 1) / 2
    rows = [SPECIMEN.integrals(ANGLES, COLUMNS, centers + slope * z, z=z) for z in heights]
    return np.stack(rows, axis=1) * np.where(np.arange(ROWS) < 3, 0.01, 1)[:, None]


def flickering(seed, **geometry):
    air = 0.2 + 0.04 * np.random.default_rng(seed).standard_normal((len(ANGLES), 1, 1))
    return counts(integrals(**geometry) + air, seed=seed)


def recon(data, name="o", **options):
    said, options = [], {"flats": FLATS, "device": "cpu", "overwrite": True} | options
    options |= {} if "like" in options or "angles" in options else {"angles": ANGLES}
    with warnings.catch_warnings(action="ignore"):
        report = tomo.reconstruct_volume(data, f"{name}.npy", progress=said.append, **options)
    return SimpleNamespace(volume=np.load(f"{name}.npy"), report=report, said=said, **report)


def error(found):
    truth = SPECIMEN.image(found.size, found.pixel_size, z=0.5)
    return relative_error(found.volume[len(found.volume) // 2], truth)


@pytest.fixture
def no_search(monkeypatch):
    def forbid(*names):
        for name in names or ("alignment.find_center", "choosing.chooser.choose_lam"):
            monkeypatch.setattr(f"sr3gpu.tomo.{name}", None)

    return forbid


@pytest.mark.parametrize(
    "options",
    [
        FBP,
        FBP | {"center": CENTER},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"lam": 0.05, "across_slices": "on", "bin": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_slice_alone_is_that_of_the_whole_run(options):
    whole = recon(data := flickering(0, slope=0.06), **options)
    assert (whole.air_corrected, whole.tilt > 2) == (True, True)
    for row in (0, 13):
        alone = recon(data, rows=row, **options)
        assert alone.recipe == whole.recipe
        assert relative_error(alone.volume[0], whole.volume[row // options.get("bin", 1)]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("options", [FBP, {}], ids=str)
def test_so_is_that_of_a_cone_and_its_report_repeats_it(options, no_search):
    beam = circle(48, 60, 12, center=24.4)
    np.save("s.npy", 0.02 * noisy(Phantom.random(18, 48, 14).integrals(beam), 0.01))
    setup = {name: getattr(beam, name) for name in ("angles", "source_origin", "source_detector")}
    whole = recon("s.npy", "whole", flats=None, spacing=2, **setup, **options)
    for row in (2, 24, 37):
        alone = recon("s.npy", flats=None, spacing=2, rows=row, **setup, **options)
        assert (alone.cone, alone.recipe) == (True, whole.recipe)
        assert relative_error(alone.volume[0], whole.volume[row]) < 0.02
    no_search()
    assert relative_error(recon("s.npy", flats=None, like="o.json").volume, whole.volume) < 1e-5


def test_one_slice_reads_a_few_rows_of_a_tall_scan():
    class Counted(np.ndarray):
        def __getitem__(self, index):
            read.append((found := np.asarray(self)[index]).size)
            return found

    Counted.__module__ = "zarr"  # so that it is read in parts
    data, read = np.tile(integrals()[:, 10:11], (8, 2000, 1)).astype("f4"), []
    scan = tomo.load(data.view(Counted), angles="0:1440")
    scan.fingerprint = str  # which reads all of an array, and nothing of a file
    with warnings.catch_warnings(action="ignore"):
        tomo.reconstruct_volume(scan, "o.npy", rows=1000, **FBP)
    assert sum(read) < 200 * data[:, 0].size  # of 2000 rows


def test_the_survey_keeps_to_the_rows_that_it_is_given():
    data = counts(np.concatenate([integrals()[:, :12], integrals(29.6)[:, 12:]], axis=1))
    for rows, center in [(slice(4, 12), CENTER), (slice(12, 20), 29.6), (15, 29.6)]:
        found = recon(data, survey_rows=rows, **FBP)
        assert (len(found.volume), found.center) == (ROWS, pytest.approx(center, abs=0.2))
    with pytest.raises(ValueError, match="`survey_rows` 5:99"):
        recon(data, survey_rows=slice(5, 99))


@pytest.mark.parametrize(
    "options",
    [
        FBP | {"every": 2, "size": 40, "pixel_size": 1.5, "nonnegative": True},
        FBP | {"bin": 2, "phase": 1.5, "hardening": 0.1, "shifts": jitter(ANGLES, 0.3)},
        pytest.param({"every": 2, "count_weights": True}, marks=pytest.mark.slow),
        pytest.param({"lam": 0.03, "edges": "sharp", "method": "admm"}, marks=pytest.mark.slow),
    ],
    ids=range(4),
)
def test_a_report_repeats_its_run(options, no_search):
    first = recon(data := flickering(0, slope=0.06), "first", **options)
    no_search()
    again = recon(data, like="first.json")
    np.testing.assert_array_equal(again.volume, first.volume)
    # The same data under another fingerprint, by a report of a report.
    assert relative_error(recon(data.astype("f4"), like=again.report).volume, first.volume) < 1e-6
    recipe = from_json(Recipe, first.recipe, "recipe")
    assert to_json(recipe) == first.recipe
    with pytest.raises(dataclasses.FrozenInstanceError):
        recipe.calibration.center = 0


def test_the_trial_of_one_slice_gives_the_whole_volume(no_search):
    whole, trial = (recon(flickering(0), rows=rows, **FBP) for rows in (None, 7))
    no_search()
    np.testing.assert_array_equal(recon(flickering(0), like=trial.report).volume, whole.volume)


def test_another_scan_has_its_own_air_and_bad_frames(no_search):
    first, other = recon(flickering(0), lam=0.05), flickering(1)
    other[[4, 30]] = 0
    own = recon(other, lam=0.05, center=first.center)
    no_search()
    found = recon(other, like=first.report)
    assert (found.center, found.kappa, found.bad_views) == (first.center, first.kappa, [4, 30])
    assert relative_error(found.volume, own.volume) < 0.01


@pytest.mark.slow
def test_another_scan_has_its_own_shifts():
    first = recon(flickering(0, shifts=2.0), lam=0.05)
    found = recon(flickering(1, shifts=3.0), like=first.report)
    assert np.std(found.shifts - jitter(ANGLES, 3.0, seed=3)) < 0.1
    assert error(found) < 1.2 * error(first)
    fewer = {"like": first.report, "angles": ANGLES[::2]}
    with pytest.raises(ValueError, match=r"shifts for 60 views.*shifts='auto'"):
        recon(flickering(1, shifts=3.0)[::2], **fewer)
    assert len(recon(flickering(1, shifts=3.0)[::2], shifts="auto", **fewer).shifts) == 30


@pytest.mark.slow
def test_keywords_overrule_a_recipe_one_at_a_time(no_search):
    first = recon(flickering(0), "first", every=2)
    prior = first.across_slices, first.edges, first.nonnegative

    def changed(data=None, **options):
        found = recon(flickering(0) if data is None else data, like="first.json", **options)
        keys = "center", "lam", "air_corrected", "hardening", "size"
        if options.get("method") != "fbp":
            assert (found.across_slices, found.edges, found.nonnegative) == prior
        return found, [key for key in keys if found.report[key] != first.report[key]]

    assert changed(flickering(1), lam="auto")[1] == ["lam"]
    no_search("choosing.chooser.choose_lam")
    found, keys = changed(flickering(0, center=30.1), center="auto")
    assert (keys, found.center) == (["center"], pytest.approx(30.1, abs=0.15))
    no_search()
    assert changed(center=31)[1] == ["center"]
    assert changed(lam=0.3)[1] == changed(**FBP)[1] == ["lam"]
    assert changed(air="off")[1] == ["air_corrected"]
    assert changed(hardening=0.1)[1] == ["hardening"]
    assert changed(size=50)[1] == ["size"]
    found, keys = changed(every=1)
    assert (keys, found.settings["every"], error(found) < 1.1 * error(first)) == ([], 1, True)
    found = changed(bin=2)[0]
    assert (found.center, found.size) == (pytest.approx(first.center), COLUMNS // 2)
    found = changed(spacing=0.01)[0]
    assert relative_error(0.01 * found.volume, first.volume) < 0.01


def test_an_edit_at_the_top_of_a_report_counts():
    first = recon(flickering(0), lam=0.05, rows=8).report
    found = recon(flickering(0), like=first | {"center": 31, "lam": 0.2}, rows=8)
    assert (found.center, found.lam) == (31, 0.2)


def test_a_binned_trial_gives_the_centre_for_the_full_size(no_search):
    trial = recon(flickering(0, slope=0.06), bin=2, rows=8, **FBP)
    whole = recon(flickering(0, slope=0.06), **FBP)
    no_search()
    found = recon(flickering(0, slope=0.06), like=trial.report, bin=1)
    assert (found.center, found.tilt) == pytest.approx((trial.center, trial.tilt))
    assert error(found) < 1.2 * error(whole)


def write_files(name, seed, has_flat):
    Path(name).mkdir()
    for view, frame in enumerate(flickering(seed)):
        tifffile.imwrite(f"{name}/p_{view}.tif", frame // (1 + has_flat))
    if has_flat:
        tifffile.imwrite(f"{name}/flat_0.tif", FLATS[0] // 2)


def test_a_report_says_where_its_volume_came_from_and_reads_the_same_way(run, monkeypatch):
    write_files("a b", 0, has_flat=False)
    tifffile.imwrite("open.tif", FLATS[0])
    np.savetxt("degrees.txt", np.degrees(ANGLES))
    words = ["recon", "a b", "--angles", "degrees.txt", "--flats", "open.tif", "--spacing", "0.5"]
    words += ["--method", "fbp", "-o", "first.npy"]
    assert run(*words).status == 0
    source, here = json.loads(Path("first.json").read_text())["provenance"], Path.cwd()
    assert shlex.split(source["command"]) == ["sr3gpu", *words]
    assert (source["input"], source["version"]) == (str(here / "a b"), sg.__version__)
    assert source["flats"] == {"source": {"path": str(here / "open.tif")}, "frames": 1}
    assert (source["darks"], source["spacing"], source["source_origin"]) == (None, 0.5, None)
    np.testing.assert_allclose(source["angles"]["radians"], ANGLES)

    write_files("other", 1, has_flat=True)
    Path("degrees.txt").unlink()
    monkeypatch.chdir("other")
    outcome = run("recon", "../a b", "--like", "../first.json", "-o", "../again.npy")
    assert "also gives --angles, --flats, --spacing" in outcome.err
    assert relative_error(np.load("../again.npy"), np.load("../first.npy")) < 1e-6
    assert run("recon", ".", "--like", "../first.json", "-o", "../b.npy").status == 0
    flats = json.loads(Path("../b.json").read_text())["provenance"]["flats"]
    assert flats["source"] == "the scan"


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({"data": np.ones((45, 2, 40), "f4")}, [], "for 32 columns"),
        ({}, ["--source-origin", 100, "--source-detector", 100], "for a parallel beam"),
        ({}, ["--like", "none.json"], "is no file"),
        ({}, ["--like", "scan.h5"], "the .json report"),
        ({}, ["--bin", 30], "--bin 30"),
    ],
)
def test_a_recipe_that_does_not_fit_is_refused(run, changes, flags, message):
    run("recon", write_data_exchange("scan.h5"), "--method", "fbp", "-o", "first.npy")
    write_data_exchange(
        "b.h5", **changes, **dict.fromkeys(["data_white", "data_dark"] * bool(changes))
    )
    outcome = run("recon", "b.h5", "--like", "first.json", *flags, "-o", "o.npy")
    assert (outcome.status, outcome.err.count("\n"), message in outcome.err) == (2, 1, True)
    assert not list(Path().glob("o.*"))


def entries(value, path=()):
    for key, each in value.items() if isinstance(value, dict) else ():
        yield from [(*path, key), *entries(each, (*path, key))]


@pytest.mark.slow
def test_a_damaged_report_is_refused_or_harmless(run):
    scan = write_data_exchange("scan.h5")
    run("recon", scan, "--lam", "0.01", "--rows", 0, "-o", "first.npy")
    text, wanted = Path("first.json").read_text(), np.load("first.npy")
    for *parents, key in entries(json.loads(text)):
        for value in ["x", [[]]][: 1 + (len(parents) < 2)] if parents != ["fit"] else []:
            report = json.loads(text)
            functools.reduce(dict.get, parents, report)[key] = value
            Path("r.json").write_text(json.dumps(report))
            outcome = run(
                "recon", scan, "--like", "r.json", "--rows", 0, "-o", "o.npy", "--overwrite"
            )
            if outcome.status != 2:
                assert relative_error(np.load("o.npy"), wanted) < 1e-5, (parents, key)


def test_a_run_like_another_resumes_only_with_that_recipe():
    first, second = (recon(flickering(0), center=center, **FBP).report for center in (33, 34))
    recon(flickering(0), like=first)
    again = {"resume": True, "overwrite": False}
    assert "already complete" in recon(flickering(0), like=first, **again).said[0]
    with pytest.raises(ValueError, match="settings have changed"):
        recon(flickering(0), like=second, **again)


@pytest.mark.parametrize("version", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow), 5])
def test_reports_of_earlier_formats_give_what_they_hold(run, version, no_search):
    copy_scan(is_cone=version == 4)
    earlier = json.loads(Path(shutil.copy(FIXTURES / f"reports/v{version}.json", ".")).read_text())
    no_search()
    flags = CONE_FLAGS.split() * (version == 4)
    assert run("recon", "scan.h5", "--like", f"v{version}.json", *flags, "-o", "o.npy").status == 0
    report = json.loads(Path("o.json").read_text())
    keys = "center", "lam", "kappa", "nonnegative", "grid", "tilt", "across_slices", "edges", "cone"
    held = {key: earlier[key] for key in keys if key in earlier}
    assert {key: report[key] for key in held} == pytest.approx(held)


@pytest.mark.slow
def test_a_slice_of_the_pin_and_the_disc_again(run, scans):
    pin = ["recon", *measured(scans, "pin"), "--method", "fbp", "--overwrite"]
    run(*pin, "-o", "whole.npy")
    for row in (24, 67):
        run(*pin, "--rows", row, "-o", "o.npy")
        assert relative_error(np.load("o.npy")[0], np.load("whole.npy")[row]) < 1e-5
    run("recon", *measured(scans, "htc"), "--every", 20, "-o", "first.npy")
    run("recon", *measured(scans, "htc"), "--like", "first.json", "-o", "again.npy")
    assert relative_error(np.load("again.npy"), np.load("first.npy")) < 1e-5


def test_another_scan_has_its_own_air_and_extent():
    first = recon(counts(integrals()), lam=0.05, rows=10)
    wide = np.stack([Specimen(40).integrals(ANGLES, COLUMNS, CENTER)] * ROWS, axis=1)
    for other, key in [(flickering(1), "air_corrected"), (counts(wide), "cut_off")]:
        own = recon(other, lam=0.05, rows=10, center=first.center)
        found = recon(other, like=first.report, rows=10)
        assert (first.report[key], found.report[key], found.grid) == (False, True, own.grid)
        assert relative_error(found.volume, own.volume) < 0.02


@pytest.mark.slow
def test_another_cone_has_its_own_height_and_direction():
    beam = circle(48, 60, 12)
    phantoms = (Phantom.random(18.24, height, 14) for height in (14.4, 48))
    short, tall = (0.02 * noisy(each.integrals(beam), 0.01) for each in phantoms)
    setup = {"source_origin": beam.source_origin, "source_detector": beam.source_detector}
    setup |= {"spacing": 2, "flats": None, "lam": 0.04}
    first = recon(short, angles=-beam.angles, **setup)
    own = recon(tall, angles=beam.angles, center=first.center, **setup)
    found = recon(tall, like=first.report, angles=beam.angles, flats=None)
    assert (first.reversed, found.reversed, found.solved_slices) == (True, False, own.solved_slices)
    assert relative_error(found.volume, own.volume) < 0.02
    with pytest.raises(ValueError, match="only one of the two"):
        recon(tall, like=first.report, flats=None, source_origin=1e5, source_detector=2e5)


def test_an_earlier_format_is_refused_without_the_spacing_that_it_had():
    copy_scan(is_cone=False)
    report = json.loads((FIXTURES / "reports/v5.json").read_text()) | {
        "row_pitch": 1.3,
        "input": "",
    }
    with pytest.raises(ValueError, match=r"0\.769 times as large"):
        recon("scan.h5", like=report, flats=None)
    with pytest.raises(TypeError, match="no keyword 'lamda'"):
        recon("scan.h5", like=report, lamda=1)


def test_rows_behind_slits_do_not_mislead_the_survey():
    beam = np.where((np.arange(ROWS) - 2) % ROWS < ROWS - 4, BEAM, 4)[:, None]
    flats = counts(np.zeros((2, ROWS, COLUMNS)), beam, seed=1)
    found = recon(counts(integrals(), beam), flats=flats, rows=10, **FBP)
    assert (found.center, found.tilt) == (pytest.approx(CENTER, abs=0.15), 0)
