"""The stages of the build. `dolfinx_acms._build` calls them in order."""
