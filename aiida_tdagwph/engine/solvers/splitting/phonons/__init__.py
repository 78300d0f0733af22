"""The phonon part of a step: the potential of a window, and its propagator."""
