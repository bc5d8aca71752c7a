"""One file for each kind of evidence. Each has a `Rule`, and `verdicts/rulebook.py` lists them."""
