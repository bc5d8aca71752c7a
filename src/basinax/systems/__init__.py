"""The interface through which every kind of system is used, and a folder for each kind."""
