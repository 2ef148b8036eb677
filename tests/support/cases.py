"""Small seeded problems."""

from dataclasses import dataclass

import numpy as np

import sr3gpu as sg
from tests.support.oracles import gradient_matrix

IMAGE = (4, 5)


@dataclass(frozen=True)
class Case:
    A: np.ndarray
    b: np.ndarray
    L: np.ndarray
    truth: np.ndarray
    kind: str

    @property
    def groups(self):
        return 2 if self.kind == "gradient" else 1

    def operator(self, put=np.asarray):
        """L as a user would pass it."""
        if self.kind == "difference":
            return put(self.L)
        return sg.Gradient(IMAGE) if self.kind == "gradient" else None

    def regularizer(self, constrained):
        tau = 0.4 * np.abs(self.L @ self.truth).sum()
        if self.kind == "gradient":
            return sg.L21Ball(tau) if constrained else sg.L21(0.8)
        return sg.L1Ball(tau) if constrained else sg.L1(0.8)


def case(rows=30, kind="gradient", seed=0):
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((rows, 20)), np.repeat(rng.standard_normal(4), 5)
    L = {
        "identity": np.eye(20),
        "difference": np.diff(np.eye(20), axis=0),
        "gradient": gradient_matrix(IMAGE).toarray(),
    }[kind]
    return Case(A, A @ truth + 0.3 * rng.standard_normal(rows), L, truth, kind)


def constraints(problem):
    """Bounds that bite on both sides, and uneven weights that mask two data."""
    weights = np.random.default_rng(1).uniform(0.2, 3, len(problem.b))
    weights[[1, 7]] = 0
    return {"bounds": (-0.1, 0.3), "weights": weights}
