"""`deepfid fit`."""
