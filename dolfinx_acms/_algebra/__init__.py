"""Matrices and their solvers, without a mesh: dense blocks, PETSc and SLEPc."""
