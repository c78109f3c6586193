"""Third-order approximations to the confidence, which refit no simulated data: r*, and the screen."""
