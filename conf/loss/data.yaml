# The data term alone.
w1: null
w2: 0.0
scaled: true
