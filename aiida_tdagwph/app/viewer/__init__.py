"""The runs of a profile, and their results."""
