"""The screened and the bare interaction between the sites of the Wannier functions."""
