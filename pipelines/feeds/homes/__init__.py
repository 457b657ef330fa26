"""Readers of what describes or comes from homes: the homes file, charging sessions and meter data."""
