"""What the user hands in: arguments, meshes, forms and conditions."""
