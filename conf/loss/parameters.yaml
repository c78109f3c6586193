# The parameter term alone, which needs no gradient of the simulator.
w1: 0.0
w2: null
scaled: true
