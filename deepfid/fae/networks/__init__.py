"""What the autoencoder and the estimator share: layers, scaling, training and saving."""
