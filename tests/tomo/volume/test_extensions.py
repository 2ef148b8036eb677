"""A new prior, correction, reader or orbit takes one class and one entry in a table."""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import sr3gpu as sg
from sr3gpu.regularizers import bind_regularizer
from sr3gpu.tomo.corrections import CORRECTIONS, Correction
from sr3gpu.tomo.io import formats, scan
from sr3gpu.tomo.io.contents import Contents
from sr3gpu.tomo.io.frames import InMemory, Layout
from sr3gpu.tomo.io.orbits import Circle
from sr3gpu.tomo.priors import REFINEMENTS, Refinement
from tests.support.oracles import relative_error
from tests.support.scans import TRUTH, write_data_exchange

pytestmark = pytest.mark.usefixtures("run")


def register(monkeypatch, name, table):
    """As an entry in the source would, for every module that imports the table."""
    for key, module in list(sys.modules.items()):
        if key.startswith("sr3gpu.tomo") and name in vars(module):
            monkeypatch.setattr(module, name, table)


def run_twice(**options):
    """The volume and report, which must repeat it."""
    report = sg.tomo.reconstruct_volume(write_data_exchange("scan.h5"), "a.npy", **options)
    sg.tomo.reconstruct_volume("scan.h5", "b.npy", like="a.json")
    np.testing.assert_array_equal(np.load("b.npy"), np.load("a.npy"))
    return np.load("a.npy"), report


@dataclass(frozen=True)
class Anisotropic(Refinement):
    kind = option = label = "anisotropic"
    lam_ratio, least_step = 1.0, -np.inf

    def pose(self, pilot, reference):
        return replace(
            pilot, reg=bind_regularizer(sg.L1(self.lam), pilot.backend, pilot.L.out_shape)
        )


@pytest.mark.slow
def test_a_prior(monkeypatch):
    register(monkeypatch, "REFINEMENTS", (*REFINEMENTS, Anisotropic))
    volume, report = run_twice()
    assert (report["anisotropic"], report["recipe"]["prior"]["kind"]) == ("on", "anisotropic")
    assert relative_error(volume, TRUTH) < 0.2


@dataclass(frozen=True)
class Gain(Correction):
    kind = "gain"
    factor: float

    @classmethod
    def find(cls, evidence, rule, earlier):
        return cls(1 / float(evidence.typical.stack.max()))

    def apply(self, row, measured):
        return row._replace(values=self.factor * row.values)


def test_a_correction(monkeypatch):
    sg.tomo.reconstruct_volume(write_data_exchange("scan.h5"), "plain.npy", method="fbp")
    register(monkeypatch, "CORRECTIONS", (*CORRECTIONS, Gain))
    volume, report = run_twice(method="fbp")
    factor = report["recipe"]["preprocessing"]["corrections"][-1]["factor"]
    assert relative_error(volume, factor * np.load("plain.npy")) < 1e-5 < abs(factor - 1)


def test_a_reader(monkeypatch):
    def read(path, wanted):
        array = np.array(json.loads(path.read_text()))
        return Contents("JSON", InMemory(array, Layout(array.shape), path), [path])

    monkeypatch.setitem(formats.FORMATS, "json", formats.Format("JSON", rb"\[\[", read))
    Path("s.txt").write_text("[[0.5, 1], [2, 3]]")
    found = sg.tomo.load("s.txt", values="line-integrals").read()[0]
    assert found[:, 0].tolist() == [[0.5, 1], [2, 3]]


class Helix(Circle):
    rows_are_sinograms = False

    def whole(self, row, views=slice(None)):
        return super().whole(row.changed(vertical_shifts=row.angles - row.angles.mean()))


@pytest.mark.slow
def test_an_orbit(monkeypatch):
    monkeypatch.setattr(scan, "ORBITS", (Helix, *scan.ORBITS))
    setup = {"angles": "0:360", "source_origin": 60, "source_detector": 60}
    beam = sg.tomo.load(np.ones((40, 24, 24)), **setup).geometry(cone=True)
    ball = 0.05 * (np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0) < 6)
    data = sg.tomo.Projector(beam, ball.shape) @ ball
    sg.tomo.reconstruct_volume(data, "o.npy", lam=1e-3, center=11.5, **setup)
    assert relative_error(np.load("o.npy"), ball) < 0.1
