"""The exact method for models with more noise than data."""
