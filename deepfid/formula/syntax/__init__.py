"""The text of a formula: its parser, its tree, and the tree's values and derivatives."""
