"""Advances orbits to a stop. Its one door is `Flow`, and it knows nothing of attractors."""
