"""One file for each kind of evidence. They share the shape of `rule.Rule`, and `follow` lists them."""
