# A null weight is set at every epoch so that the two terms are of one size.
w1: null       # on the error of the rebuilt data
w2: null       # on the error of the parameters: a number, or {parameter: weight}
scaled: true   # robust units for the inputs and both errors
