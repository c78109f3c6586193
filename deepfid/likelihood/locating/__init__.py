"""First estimates for any simulator, from its start and the data."""
