"""The fit of a run to a measurement."""
