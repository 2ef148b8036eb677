"""Whether an image explains its data, and whether the scan was set up as it was taken."""
