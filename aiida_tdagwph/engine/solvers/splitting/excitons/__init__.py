"""The static part of a step: the excitons of a window, block by block in q."""
