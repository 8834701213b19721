"""The geometry of a mesh, and the ways to cut it into subdomains."""
