"""Redraws the pictures in docs/images: ``python -m bench.manual``."""
