"""The modes that each edge keeps: those of its eigenproblem, and those of the expected loads."""
