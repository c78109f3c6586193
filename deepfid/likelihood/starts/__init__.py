"""A start for every parameter of a formula: of its curve, its groups and its noise."""
