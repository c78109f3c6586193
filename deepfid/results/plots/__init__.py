"""From a fit to the plain arrays that `figures/` draws. Matplotlib loads only when one is asked for."""
