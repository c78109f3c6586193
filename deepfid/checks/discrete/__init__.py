"""Misfits of counts and grades that their residuals hardly show."""
