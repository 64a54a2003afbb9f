"""Registered operators and their derivative rules."""
