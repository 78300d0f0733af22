"""A Result with labelled axes, for xarray and netCDF."""
