"""What is decided once for a whole volume, and the survey of a few sinograms that decides it."""
