"""The solver that takes the equation as it stands, with every state and at any field."""
