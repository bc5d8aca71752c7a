"""The exact algebra that both theorems and proofs stand on."""
