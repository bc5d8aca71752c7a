"""How much can an attractor take, and what lies between the basins?"""
