"""The solvers. `api` has their signatures, and `select` picks the algorithms for a problem."""
