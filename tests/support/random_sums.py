"""Seeded problems that mix complex data, several terms and right-hand sides, weights and losses."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import sr3gpu as sg
from tests.support.oracles import gradient_matrix, minimum

GRID = (4, 3)


@dataclass(frozen=True)
class Term:
    reg: Any
    L: Any
    matrix: np.ndarray
    shape: tuple
    kappa: float | None

    def size(self, y):
        """The norm that the regulariser is built on, with its weights, for a flat y."""
        reg, sizes = self.reg, cp.abs(y)
        if isinstance(reg, sg.L21 | sg.L21Ball):
            order = np.moveaxis(np.arange(y.size).reshape(self.shape), reg.axis, 0)
            groups = order.reshape(len(order), -1)
            sizes = cp.norm(cp.vstack([sizes[member] for member in groups]), axis=0)
        weights = reg.weights if hasattr(reg, "tau") else reg.lam
        sizes = cp.multiply(
            np.ravel(1 if weights is None else weights),
            sizes**2 if isinstance(reg, sg.L2) else sizes,
        )
        return cp.norm(sizes) if isinstance(reg, sg.L2Ball) else cp.sum(sizes)


@dataclass(frozen=True)
class Mixed:
    A: np.ndarray
    b: np.ndarray
    terms: list[Term]
    options: dict
    is_complex: bool  # x

    def solve(self, solver=sg.sr3, put=np.asarray, **options):
        A, regs, Ls = put(self.A), [t.reg for t in self.terms], [t.L for t in self.terms]
        if any(kappas := [term.kappa for term in self.terms]):
            options["kappa"] = kappas
        return solver(A, put(self.b), regs, Ls, **self.options | options)

    def _model(self, x, ys):
        """The objective, and each ball's norm over its radius."""
        columns = self.b.size // len(self.b)
        image, b = np.kron(self.A, np.eye(columns)) @ x, self.b.ravel()
        loss, weights = self.options.get("loss"), np.ravel(self.options.get("weights", 1))
        if isinstance(loss, sg.Poisson):
            misfits = cp.kl_div(b, image) if x.variables() else cp.kl_div(b, cp.abs(image))
        else:
            misfits = (
                cp.huber(cp.abs(image - b), loss.delta) if loss else cp.abs(image - b) ** 2
            ) / 2
        objective, reaches = cp.sum(cp.multiply(weights, misfits)), []
        for term, y in zip(self.terms, ys, strict=True):
            Lx = term.matrix @ x
            if term.kappa:
                objective += term.kappa / 2 * cp.sum(cp.abs(Lx - y) ** 2)
            size = term.size(y if term.kappa else Lx)
            if hasattr(term.reg, "tau"):
                reaches.append(size / term.reg.tau)
            else:
                objective += size
        return objective, reaches

    def least_objective(self):
        x = cp.Variable(self.terms[0].matrix.shape[1], complex=self.is_complex)
        ys = [
            cp.Variable(len(t.matrix), complex=self.is_complex or np.iscomplexobj(t.matrix))
            for t in self.terms
        ]
        objective, reaches = self._model(x, ys)
        limits = [x >= 0] if "bounds" in self.options else []
        return minimum(objective, [reach <= 1 for reach in reaches] + limits)

    def judge(self, result):
        """The objective, and the farthest that any ball is overstepped."""
        x, *ys = (cp.Constant(np.ravel(a) * np.float64(1)) for a in (result.x, *result.y))
        objective, reaches = self._model(x, ys)
        return float(objective.value), max([0, *(float(reach.value) - 1 for reach in reaches)])


def random_mixture(seed):
    rng, n = np.random.default_rng(seed), np.prod(GRID)

    def chance(share):
        return rng.random() < share

    def draw(shape, is_complex):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    loss = rng.choice(["squares", "huber", "poisson"], p=[0.45, 0.3, 0.25])
    is_complex, rows = loss != "poisson" and chance(0.5), int(rng.integers(8, 30))
    columns = (int(rng.integers(2, 4)),) if chance(0.3) else ()
    options, scale = {}, 10 ** rng.uniform(-1, 1)
    if chance(0.3):
        options |= {"real": True} if is_complex and chance(0.6) else {"bounds": (0, None)}
    has_complex_x = is_complex and not options
    x = draw((n, *columns), has_complex_x) * (rng.random((n, *columns)) < 0.6)
    A = scale * draw((rows, n), is_complex and chance(0.7))
    if loss == "poisson":
        A, x = np.abs(A) * (rng.random(A.shape) < 0.7) + 1e-3, np.abs(x) * 10 ** rng.uniform(-1, 2)
        b, options["loss"] = rng.poisson(A @ x) * 1.0, sg.Poisson()
        gradient_size = scale * rows**0.5 / (b.mean() + 0.1) ** 0.5
    else:
        b = A @ x + 0.2 * scale * draw((rows, *columns), is_complex)
        gradient_size = scale**2 * rows**0.5
    if loss == "huber":
        b += scale * 10 ** rng.uniform(0, 2) * draw(b.shape, False) * (rng.random(b.shape) < 0.15)
        options["loss"] = sg.Huber(scale * 10 ** rng.uniform(-1.5, 0))
    if chance(0.25):
        options["weights"] = rng.uniform(0.2, 2, b.shape) * (rng.random(b.shape) < 0.9)

    def term():
        wavelet, other = sg.Wavelet(GRID, 2), draw((5, n), is_complex and chance(0.5))
        L, matrix, shape = [
            (None, np.eye(n), (n,)),
            (sg.Gradient(GRID), gradient_matrix(GRID).toarray(), (2, *GRID)),
            (wavelet, (wavelet @ np.eye(n)).reshape(n, n), GRID),
            (other, other, (5,)),
        ][rng.integers(4)]
        matrix, shape = np.kron(matrix, np.eye(np.prod(columns, dtype=int))), (*shape, *columns)
        kinds = [sg.L1, sg.L1, sg.L2, sg.L1Ball, sg.L2Ball] + [sg.L21, sg.L21, sg.L21Ball] * (
            len(shape) > 1
        )
        kind, extra, sizes = rng.choice(kinds), {}, shape
        if kind in (sg.L21, sg.L21Ball):
            extra = {"axis": int(rng.integers(len(shape)))}
            sizes = tuple(np.delete(shape, extra["axis"]))
        weights = (
            rng.uniform(0.3, 2, sizes) * (rng.random(sizes) < 0.9)
            if kind is not sg.L2 and chance(0.3)
            else None
        )
        if "Ball" in kind.__name__:
            unit = Term(kind(1, weights=weights, **extra), L, matrix, shape, None)
            reach = unit.size(cp.Constant(matrix @ x.ravel())).value or 1
            reg = kind(reach * rng.uniform(0.3, 1.2), weights=weights, **extra)
        else:
            reg = kind(
                gradient_size * 10 ** rng.uniform(-2.5, 0) * (1 if weights is None else weights),
                **extra,
            )
        return Term(
            reg,
            L,
            matrix,
            shape,
            gradient_size * 10 ** rng.uniform(-1, 2) if chance(0.25) else None,
        )

    return Mixed(A, b, [term() for _ in range(rng.integers(1, 4))], options, has_complex_x)
