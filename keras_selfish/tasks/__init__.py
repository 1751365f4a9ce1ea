"""How each kind of label is learnt, and what its user gets."""
