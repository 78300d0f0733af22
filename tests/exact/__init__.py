"""The programs that make the exact answers in `tests/data/exact` and `tests/data/quantum`.

They import nothing of the product, so that they cannot share its faults. Units are eV, fs, Å and K, and the numbers of
equations are those of `docs/theory.md`.
"""
