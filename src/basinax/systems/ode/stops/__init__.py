"""What ends a run of steps, or watches it. Each kind has a file, and the shape of `stop.Stop`."""
