"""Factorizations and solves at a constant rank."""
