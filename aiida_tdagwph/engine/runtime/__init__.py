"""Where a run takes place, and when it stops."""
