"""Seeded random problems of the sort that users bring, fitted with default options and judged."""
