"""Functions of the eigenvalues or singular values that the user chooses, and nearest matrices."""
