"""The limit of AFC as its threshold falls to zero, sampled directly."""
