"""The solver for quantum phonons: the Kadanoff-Baym equation of one pair, with the Fan-Migdal self-energy."""
