"""Yambo's inputs, reports and databases."""
