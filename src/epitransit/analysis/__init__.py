"""R0, equilibria, stability, thresholds, continuation and the importance of routes."""
