"""Epidemics in places joined by travel, where people are also infected on the way."""
