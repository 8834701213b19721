"""All that reads DOLFINx's objects: forms, loads, conditions and facets."""
