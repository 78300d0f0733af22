"""The named operations of a step, which hold its indices. Each treats all lags in a few calls.

Their arrays are (element, 1, column). The columns are the points of one diagonal, where t1 + t2 is constant: in step n,
column c is at the steps (n + c, n − 1 − c) on the odd diagonal, and at (n + c, n − c) on the even one.
"""
