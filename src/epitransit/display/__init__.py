"""Figures, the HTML report and the explorer."""
