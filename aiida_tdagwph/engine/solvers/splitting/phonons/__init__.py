"""The phonon potential of a window, and the weights that interpolate its propagator."""
