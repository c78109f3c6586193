"""How large a study must be, from a design and a truth, before there are data."""
