"""Runs a traced program for many samples: as machine code, or under `vmap`. It knows nothing of ODEs."""
