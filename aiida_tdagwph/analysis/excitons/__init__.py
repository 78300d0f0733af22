"""What a result says of its excitons: how they heat or cool, and their optical lines."""
