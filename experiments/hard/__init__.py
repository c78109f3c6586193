"""Designs on which the usual intervals fail, and how often each kind of interval misses on each side."""
