"""The `deepfid` command."""
