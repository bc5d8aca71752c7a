"""Diffrax solvers that step one orbit. Their solver state is the slope at the current point."""
