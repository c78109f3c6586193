"""Every warning that is judged from a finished result."""
