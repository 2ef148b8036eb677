"""From corrected line integrals to images."""
