"""Scenario files and tables in, results out."""
