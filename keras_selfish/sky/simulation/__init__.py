"""A simulated sky, as cutouts and as whole frames."""
