"""Grids from files: a reader for each format, and the mesh of a grid's active cells."""
