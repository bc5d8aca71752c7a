"""Newton's method, eigenvalues, Floquet multipliers, collocation and conserved totals, for many samples at once."""
