# One network applied to each observation with its noise and design point; the outputs are averaged.
kind: average
widths: [64, 64, 64]
heads: null   # {parameter: [widths]} gives a parameter hidden layers of its own
activation: silu
