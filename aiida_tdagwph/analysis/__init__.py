"""What is derived from the dynamics: valleys, coherence factors, headline numbers and figures."""
