"""Linear mixed models: normal noise about a curve that is linear in its parameters and its random effects."""
