"""The files of BerkeleyGW."""
