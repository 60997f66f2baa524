"""Is B no worse than A? The same people under two systems, compared in pairs."""
