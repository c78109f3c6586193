"""Finding what a user's simulator is like, by calling it."""
