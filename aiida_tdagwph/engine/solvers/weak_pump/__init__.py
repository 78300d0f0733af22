"""The solver for a weak pump, which is linear in the field."""
