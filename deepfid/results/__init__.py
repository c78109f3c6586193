"""Fits and coverage studies, with the checks that decide whether to trust them."""
