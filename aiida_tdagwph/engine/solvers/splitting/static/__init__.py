"""The static part of a step: the propagators of a window's excitons, block by block in q."""
