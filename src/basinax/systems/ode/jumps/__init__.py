"""The part of a step that meets switches and events."""
