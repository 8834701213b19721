"""What is done with a basis: solves, estimates and reduced matrices."""
