"""What can be read from the nodes of earlier runs."""
