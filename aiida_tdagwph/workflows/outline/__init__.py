"""What the outlines of our work chains share."""
