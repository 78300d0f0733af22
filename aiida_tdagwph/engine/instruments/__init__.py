"""What a run is to measure: where, when and how sharply."""
