"""Square systems, the inverse and the determinant."""
