"""The likelihood of each kind of model, its maximum, and the search for starts."""
