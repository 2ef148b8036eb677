"""What `tol` means, and how a run is measured against it."""
