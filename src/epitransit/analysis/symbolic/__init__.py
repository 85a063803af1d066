"""R0, equilibria and thresholds as formulae. Start reading at `formulae.py`."""
