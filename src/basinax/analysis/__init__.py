"""A folder for each question that a stability analysis asks."""
