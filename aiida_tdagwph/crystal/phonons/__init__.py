"""Phonons and their coupling to the electrons."""
