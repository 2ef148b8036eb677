"""What is assumed of the object: λ, x ≥ 0 and the priors. `chooser` decides them all."""
