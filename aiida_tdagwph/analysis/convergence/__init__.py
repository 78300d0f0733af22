"""Whether a run is converged: what its grid resolves, and how finer settings change it."""
