"""Bands and Bloch states."""
