"""The programs that make the exact answers in `aiida_tdagwph/selftest/exact` and `aiida_tdagwph/selftest/quantum`.

They import nothing of the product, so that they cannot share its faults. Units are eV, fs, Å and K, and the numbers of
equations are those of `docs/theory.md`.
"""
