"""The keywords that describe a cone."""

from pathlib import Path

import numpy as np
import pytest

from sr3gpu.tomo import load
from tests.tomo.io.test_scanners import facts, scanner, series

pytestmark = pytest.mark.usefixtures("run")

STACK, TURN = np.ones((45, 4, 32), np.float32), 0.3 * np.arange(45)
CONE = {"angles": TURN, "source_origin": 100, "source_detector": 300}
HEADINGS = [vector + axis for vector in ("src", "d", "u", "v") for axis in "XYZ"]


def circle(detector=200, up=1):
    across = np.column_stack([np.cos(TURN), np.sin(TURN), 0 * TURN])
    along = np.cross([0, 0, 1], across)
    return np.hstack([-100 * along, detector * along, 0.5 * across, 0 * along + [0, 0, up]])


def lengths(scan):
    beam = scan.geometry()
    return beam.spacing, beam.source_origin, beam.source_detector, scan.row_pitch


@pytest.mark.parametrize("up", [1, -1])
@pytest.mark.parametrize(
    ("detector", "wanted"), [(200, (0.5, 100, 300, 1 / 3)), (-50, (0.5, 100, 50, 2))]
)
def test_vectors_give_the_nearest_circle(detector, wanted, up):
    scan = load(STACK, vectors=circle(detector, up))
    np.testing.assert_allclose(scan.angles, TURN, atol=1e-12)
    assert lengths(scan) == pytest.approx(wanted)


def test_vectors_turn_with_the_frames():
    vectors = circle()[:, [*range(6), 9, 10, 11, 6, 7, 8]]
    scan = load(STACK.swapaxes(1, 2), vectors=vectors, axis="horizontal")
    assert lengths(scan) == pytest.approx((0.5, 100, 300, 1 / 3))


def text(rows, separator):
    return "\n".join(separator.join(map(str, row)) for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        text(circle(), " ").encode(),
        ("# my orbit\n" + text([HEADINGS, *circle()], ",")).encode("utf-16"),
        text(circle(), ";").replace(".", ",").encode(),
        text([["view", *HEADINGS[::-1]], *np.c_[:45, circle()[:, ::-1]]], "\t").encode(),
    ],
    ids=["plain", "headed", "decimal commas", "reordered"],
)
def test_files_of_vectors(content, run):
    np.save("v.npy", circle())
    Path("v.txt").write_bytes(content)
    for name in ("v.txt", "v.npy"):
        scan = load(STACK, vectors=name)
        np.testing.assert_allclose(scan.angles, TURN, atol=1e-12)
        assert lengths(scan) == pytest.approx((0.5, 100, 300, 1 / 3))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"vectors": circle()[1:]}, "need 45 rows of 12"),
        ({"vectors": circle(up=0)}, "zero or parallel"),
        ({"vectors": circle(-100)}, "detector's plane"),
        ({"vectors": circle(-200)}, "not in front"),
        ({"vectors": circle(np.nan)}, "must be finite"),
        ({"vectors": circle(), "spacing": 1, "laminography": 0}, "`spacing`, `laminography`"),
        ({"laminography": -90}, "between −90 and 90"),
        ({"center_row": 3}, "for a cone beam"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        load(STACK, **keywords)


def test_vectors_replace_a_scanners_file():
    series("part_%04d")
    scanner("xtekct", "ObjectTilt=30\nSrcToObject=broken")
    found = facts("scan/part.xtekct", vectors=circle())
    assert (found["Pitch"].strip(), "Laminography" in found) == ("0.5", False)


def test_each_keyword_changes_the_fingerprint():
    raised = circle() + 5 * np.isin(range(12), [2, 5])
    cases = [
        CONE | more for more in ({}, {"center_row": -3}, {"center_row": 0}, {"laminography": 9})
    ]
    cases += [{"vectors": circle()}, {"vectors": raised}]
    assert len({load(STACK, **keywords).fingerprint() for keywords in cases}) == len(cases)


def test_the_flags(run):
    np.save("scan.npy", STACK)
    flags = "--source-origin 9 --source-detector 20 --center-row -2.5 --laminography -30"
    out = run("info", "scan.npy", "--values", "counts", *flags.split()).out
    assert "meets row -2.5" in out
    assert "leans by -30°" in out
    assert "leave out --angles" in run("info", "scan.npy", "--vectors", "v", "--angles", "0:9").err


def test_a_bad_first_value_is_named():
    Path("v.txt").write_text(text([["NaN", *circle()[0, 1:]], *circle()[1:]], ","))
    with pytest.raises(ValueError, match="starts with 'NaN'"):
        load(STACK, vectors="v.txt")
