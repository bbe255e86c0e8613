"""Systematic effects and noise."""
