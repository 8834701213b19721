"""The method from top to bottom: the build, the solve, and the model that keeps them current."""
