"""Estimates from reported cases. Start reading at `estimation.py`."""
