"""The `[fit]` table and its reported cases, validated. Start reading at `plan.py`."""
