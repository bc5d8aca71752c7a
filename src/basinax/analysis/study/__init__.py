"""What the questions share: one model, its structure and its attractors."""
