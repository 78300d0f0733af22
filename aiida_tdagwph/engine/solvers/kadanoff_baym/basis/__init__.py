"""The excitons in which the equation is solved, and the phonons' matrix elements between them."""
