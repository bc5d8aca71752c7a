"""Continuation in discrete time, where a fixed point is a cycle of period 1."""
