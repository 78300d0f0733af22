"""The solver for a pump of any strength."""
