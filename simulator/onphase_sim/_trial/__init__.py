"""Rehearsing a study many times on simulated people, for its power."""
