"""The symmetric eigendecomposition."""
