"""Reading tables and writing run folders."""
