"""What is read from a solution or a basis: estimates, reactions, responses, reduced models."""
