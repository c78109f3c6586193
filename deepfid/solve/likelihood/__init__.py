"""The likelihood that a generating function implies, and its maximum for a batch of data sets."""
