"""The tasks and the I/O that carry out what the engine wants."""
