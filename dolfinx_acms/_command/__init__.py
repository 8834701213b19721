"""The command `dolfinx-acms`: from a file to its effective tensor."""
