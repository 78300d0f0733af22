"""Setting up an AiiDA profile: the computer, its codes, the daemon and the pseudopotentials."""
