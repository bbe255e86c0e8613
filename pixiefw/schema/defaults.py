"""Defaults that the commands show in their help. This module imports nothing, to load quickly."""

FALSE_ALARM_RATE = 0.01
"""The chance that a clean run fails any of its null tests."""
