"""Linear algebra on plain arrays, compiled by Numba. Nothing here knows of meshes or ranks."""
