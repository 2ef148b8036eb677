"""Each algorithm is a generator of `State`s, which may end with a warm start for the next."""
