"""AiiDA node types."""
