"""The files of pw.x and ph.x."""
