"""What depends on the values of one form: matrices, interior factors and Schur blocks."""
