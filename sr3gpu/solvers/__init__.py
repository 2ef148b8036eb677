"""Solvers. Each algorithm is an iterator of states, and one driver stops and records them all."""
