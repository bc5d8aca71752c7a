"""Maps: each equation gives the next state, and t counts the steps."""
