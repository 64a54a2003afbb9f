"""Taylor arithmetic for the operators of torch: the `Taylor` value, and the table of rules."""

from . import functions  # noqa: F401  (it connects Taylor to torch)
