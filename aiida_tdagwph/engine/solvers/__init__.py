"""The ways to solve the equation of motion. `registry` lists them."""
