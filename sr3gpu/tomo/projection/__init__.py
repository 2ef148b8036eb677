"""The projector, its Fourier model, and filtered back-projection."""
