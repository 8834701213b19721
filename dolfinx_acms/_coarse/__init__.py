"""The coarse problem: its matrix, its null space and its solver."""
