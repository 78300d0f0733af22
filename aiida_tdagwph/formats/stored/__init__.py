"""Our own HDF5 formats, each with its version."""
