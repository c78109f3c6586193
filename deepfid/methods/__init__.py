"""Ways to draw parameters for a batch of data sets. The three folders here do not import each other."""
