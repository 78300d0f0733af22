"""The equation of motion and its solvers."""
