"""Several quantities at once: joint tests, and intervals that hold together."""
