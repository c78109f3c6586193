"""Calibrated intervals, and the screen that decides which quantities need them."""
