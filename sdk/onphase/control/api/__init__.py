"""What a program sees of a run: its handle, its records and its commands."""
