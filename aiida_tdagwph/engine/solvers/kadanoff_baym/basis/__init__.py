"""The states that the solver works in, and the transitions between them."""
