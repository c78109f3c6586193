# The paper's 11 layers as one fully connected network: these ten, and the output.
kind: dense
widths: [64, 128, 512, 128, 512, 128, 64, 128, 64, 32]
heads: null
activation: relu
