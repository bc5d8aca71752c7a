"""The algebra of a stability analysis, done for any model."""
