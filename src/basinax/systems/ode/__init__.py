"""Ordinary differential equations, with their switches and events."""
