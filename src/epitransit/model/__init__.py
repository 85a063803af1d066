"""The immutable description of a scenario, and all its validation."""
