# A fully connected network on all data and noise values.
kind: dense
widths: [64, 64, 64]
heads: null
activation: silu
