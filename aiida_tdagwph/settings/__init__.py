"""The tables and keys of a run, with their defaults and limits."""
