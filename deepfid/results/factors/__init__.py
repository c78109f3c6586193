"""After a fit: marginal means, their contrasts, and tests of terms and of stated hypotheses."""
