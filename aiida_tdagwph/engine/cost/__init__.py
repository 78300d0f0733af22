"""What a run costs: memory counted from the shapes of its arrays, and time measured on samples of its work."""
