"""Bifurcation diagrams: branches of equilibria and cycles, their special points, and curves of those."""
