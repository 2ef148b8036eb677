"""Redraws the figures of Luiken and van Leeuwen's paper: ``python -m bench.paper``."""
