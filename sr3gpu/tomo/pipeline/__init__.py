"""scan → `survey` → `Recipe` → `Executor`, under a `Schedule` → slices."""
