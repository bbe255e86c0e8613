"""Corrections and map makers."""
