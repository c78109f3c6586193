"""Response distributions in closed form, and how their values are censored."""
