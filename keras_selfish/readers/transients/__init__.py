"""Catalogues of science and template cutouts."""
