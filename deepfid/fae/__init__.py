"""Li and Hannig's fiducial autoencoder: its encoders, loss, training and checkpoints."""
