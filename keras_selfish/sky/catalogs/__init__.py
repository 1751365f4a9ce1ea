"""Tables of positions on the sky, as astronomers write them."""
