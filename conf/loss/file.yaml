# Your own loss: loss=file loss.file=FILE.py:NAME, or loss=file +loss._target_=MODULE.NAME
# Further keys go to the function, as in +loss.power=1.
file: null
scaled: true   # the encoder's inputs are standardised, and its gradients clipped
