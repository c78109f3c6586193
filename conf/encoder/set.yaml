# Features of each observation are pooled, and a second network of the same widths reads them.
kind: set
widths: [32, 32]
heads: null
activation: silu
