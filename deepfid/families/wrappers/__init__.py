"""Families that are made from another: with extra zeros, late entry or serial correlation."""
