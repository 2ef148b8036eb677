"""A user's arguments as the one real problem, with one regulariser, that an algorithm sees."""

from sr3gpu.solvers.problem.base import LeastSquares, Problem
