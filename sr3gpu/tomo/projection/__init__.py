"""The projector, its preconditioner and its data, and filtered back-projection."""
