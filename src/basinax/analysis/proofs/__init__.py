"""Proofs about one parameter set, in exact and interval arithmetic."""
