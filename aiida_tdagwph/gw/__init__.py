"""From the results of BerkeleyGW or Yambo to a Material or a System."""
