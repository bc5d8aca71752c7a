"""The local page of `basinax explore`."""
