"""Finished volumes, converted to other types and layouts."""
