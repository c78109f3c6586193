"""Doubts about a formula itself: what it says, and how exactly it was worked out."""
