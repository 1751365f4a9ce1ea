"""The method's four steps, and the loop around them."""
