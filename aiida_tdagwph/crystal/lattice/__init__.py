"""The atoms, their symmetry, and the Brillouin zone."""
