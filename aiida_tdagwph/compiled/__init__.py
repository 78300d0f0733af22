"""Loops in C for the CPU, where NumPy is bound by memory or by its calls. Each has a plain twin beside its caller."""
