"""Questions that take many runs: sweeps, sensitivity, comparison and fitting."""
