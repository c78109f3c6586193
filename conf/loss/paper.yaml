# Plain mean squared errors in the model's own units, on unscaled inputs.
w1: 1.0
w2: 1.0
scaled: false
