"""Hidden states: series whose rows follow a short recursion, which makes all their algebra banded."""
