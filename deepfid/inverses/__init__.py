"""Ways to get the parameters back from data and noise: a solver and the fiducial autoencoder."""
