"""What depends on the mesh, the subdomains and the constrained dofs alone. No update touches it."""
