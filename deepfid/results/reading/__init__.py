"""Reading the predictor behind new responses off a fitted curve."""
