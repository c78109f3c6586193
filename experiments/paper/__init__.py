"""The experiments of Li and Hannig, "Deep fiducial inference", and tests of its claims."""
