# The example of a user's own network, in which the observations attend to each other.
file: experiments/attention.py:Attention
width: 32
depth: 1
