"""What follows from the two-time function and from the propagators."""
