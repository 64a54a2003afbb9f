"""Registered operators and their derivative rules."""

from . import probes  # noqa: F401  (it registers them)
