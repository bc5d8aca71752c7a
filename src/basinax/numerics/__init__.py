"""Newton, shooting and Floquet multipliers, for many samples at once. Verdicts and analysis share them."""
