"""The files of epw.x."""
