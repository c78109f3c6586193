"""Kinds of noise in closed form, the models that are built from them, and how data are recorded."""
