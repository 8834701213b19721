"""Array types, index arithmetic, errors and progress bars, for all other packages."""
