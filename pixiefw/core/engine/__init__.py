"""Runs the passes over a mission, on threads or on a cluster."""
