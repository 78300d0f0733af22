"""Figures of a Result. `catalogue` lists and saves them."""
