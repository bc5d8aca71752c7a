"""Runs any traced step to a stop, on any back end and device. It knows no kind of system."""
