"""The encoder for a simulator with no noise to read: parameters and their uncertainty from the data alone."""
