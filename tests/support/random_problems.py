"""Seeded problems of every awkward kind, with an oracle that copes with their scales."""

import contextlib
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import sr3gpu as sg
from tests.support.oracles import gradient_matrix


@dataclass(frozen=True)
class Drawn:
    A: np.ndarray
    b: np.ndarray
    L: np.ndarray
    L_kind: str
    reg: object
    groups: int
    bounds: tuple | None
    opaque: bool

    def solve(self, solver, **options):
        (rows, n), matrix = self.A.shape, self.A
        shape = (self.groups, n // self.groups) if self.groups > 1 else (n,)
        A = matrix
        if self.opaque or (self.groups > 1 and self.L_kind == "identity"):
            A = sg.LinearOperator(lambda x: matrix @ x.ravel(), lambda r: r @ matrix, shape, rows)
        L = {"identity": [], "gradient": [sg.Gradient(shape)]}.get(self.L_kind, [self.L])
        return solver(A, self.b, self.reg, *L, bounds=self.bounds, **options)

    def size(self, y):
        """The norm, or its square, that the regulariser is built on."""
        if isinstance(self.reg, sg.L21 | sg.L21Ball):
            return cp.sum(cp.norm(cp.reshape(y, (self.groups, -1), order="C"), axis=0))
        if isinstance(self.reg, sg.L2 | sg.L2Ball):
            return cp.sum_squares(y) if isinstance(self.reg, sg.L2) else cp.norm(y)
        return cp.norm1(y)

    def judge(self, x):
        """The objective, and the size of Lx over τ or 0."""
        x = np.ravel(x).astype(float)
        misfit, size = np.sum((self.A @ x - self.b) ** 2) / 2, self.size(self.L @ x).value
        if hasattr(self.reg, "tau"):
            return misfit, size / self.reg.tau
        return misfit + self.reg.lam * size, 0

    def least_objective(self):
        """At a feasible point: the best of several scalings, each relative to the best so far."""
        A, b, L = (array.astype(float) for array in (self.A, self.b, self.L))
        columns, b_norm, least = np.linalg.norm(A, axis=0), np.linalg.norm(b), b @ b / 2
        middle = np.full(len(columns), np.median(columns))
        low, high = self.bounds or (None, None)
        for norms in (columns, middle, columns, np.maximum(columns, middle)):
            z, units, unit = cp.Variable(len(norms)), b_norm / norms, max(least, 1e-14 * b_norm**2)
            objective, y = cp.sum_squares((A * units @ z - b) / unit**0.5) / 2, L * units @ z
            limits = [] if low is None else [z >= low / units]
            limits += [] if high is None else [z <= high / units]
            if hasattr(self.reg, "tau"):
                limits.append(self.size(y / self.reg.tau) <= 1)
            else:
                degree = 2 if isinstance(self.reg, sg.L2) else 1
                objective += self.size((self.reg.lam / unit) ** (1 / degree) * y)
            with contextlib.suppress(cp.SolverError):
                cp.Problem(cp.Minimize(objective), limits).solve(solver="CLARABEL")
            if z.value is not None:
                x = np.clip(z.value * units, low, high)
                least = min(least, self.judge(x / max(1, self.judge(x)[1]))[0])
        return least

    def agrees(self, *answers):
        """Within 1%, unless the data can be fitted to within the rounding of b."""
        least, eps = self.least_objective(), np.finfo(self.b.dtype).eps
        rounding = max(100 * eps, 2e-7) * np.linalg.norm(self.b)

        def agrees(x):
            found, reach = self.judge(x)
            if least >= rounding**2 / 2:
                return found <= 1.01 * least and reach <= 1.01
            # Even the exact minimiser, once it is rounded, has an Lx that is not quite 0.
            x = np.ravel(x).astype(float)
            if np.abs(self.L @ x).max() <= 100 * eps * np.max(np.abs(self.L) @ np.abs(x)):
                found = np.sum((self.A @ x - self.b) ** 2) / 2
            return found <= rounding**2 and reach <= 1.01

        return all(map(agrees, answers))


def _matrix(rng, rows, n):
    kind = rng.choice(["plain", "low rank", "decaying", "correlated", "eye"])
    Z = rng.standard_normal((rows, n))
    if kind == "low rank":
        rank = max(1, min(rows, n) // 2)
        return Z[:, :rank] @ rng.standard_normal((rank, n)) / rank**0.5
    if kind == "decaying":
        U, s, Vt = np.linalg.svd(Z, full_matrices=False)
        return U * (s[0] * np.logspace(0, -rng.uniform(1, 4), len(s))) @ Vt
    return {"plain": Z, "correlated": Z + 3, "eye": np.eye(n)}[kind]


def _column_scales(rng, n):
    scales, kind = np.ones(n), rng.choice(["even", "spread", "one"], p=[0.3, 0.45, 0.25])
    if kind == "spread":
        scales = 10 ** (rng.uniform(1, 6) * rng.uniform(-0.5, 0.5, n))
    if kind == "one":
        scales[rng.integers(n)] = 10 ** (rng.choice([-1, 1]) * rng.uniform(2, 6))
    return scales


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = 2 * int(rng.integers(2, 25))
    scales = _column_scales(rng, n)
    A = _matrix(rng, int(rng.integers(3, 60)), n) * scales
    x = np.r_[1, rng.standard_normal(n - 1) * (rng.random(n - 1) < rng.choice([0.2, 1]))]
    x /= scales ** rng.integers(2)
    b = A @ x
    b += rng.choice([0, 0.01, 0.3]) * b.std() * rng.standard_normal(len(b))

    kind = rng.choice([sg.L1, sg.L1, sg.L1, sg.L1Ball, sg.L2Ball, sg.L2, sg.L21, sg.L21Ball])
    groups = 2 if kind in (sg.L21, sg.L21Ball) else 1
    L_kinds = ["identity", "gradient", "identity", "identity", "second", "scaled", "random"]
    L_kind, eye = rng.choice(L_kinds[: 2 if groups > 1 else None]), np.eye(n)
    L = {
        "identity": eye,
        "gradient": gradient_matrix((2, n // 2) if groups > 1 else (n,)).toarray(),
        "second": np.diff(eye, 2, axis=0),
        "scaled": np.diff(eye, axis=0) * scales,
        "random": rng.standard_normal((n + 3, n)),
    }[L_kind]
    if kind is sg.L2:
        strength = np.median(np.sum(A * A, axis=0)) * 10 ** rng.uniform(-6, 3)
    elif kind in (sg.L1, sg.L21):
        strength = np.mean(np.sort(np.abs(A.T @ b))[n // 2 :][:2]) * 10 ** rng.uniform(-7, 3)
    else:
        strength = np.linalg.norm(L @ x, 2 if kind is sg.L2Ball else 1) * 10 ** rng.uniform(-2, 0.5)
    usual = float(np.median(np.abs(x[x != 0])))
    bounds = [None, None, None, None, (0, None), (-usual, usual / 2)][rng.integers(6)]
    A, b, L = (array.astype([np.float32, np.float64][seed % 2]) for array in (A, b, L))
    return Drawn(A, b, L, L_kind, kind(strength or 1), groups, bounds, opaque=seed % 3 == 0)
