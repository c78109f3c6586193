"""What builds a Model: the paper's three, formulas and families."""
