"""Sweeps of many runs through the daemon."""
