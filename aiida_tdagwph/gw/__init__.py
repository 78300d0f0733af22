"""From BerkeleyGW's results to a Material or a System."""
