"""Astronomy. The way from FITS to a measured source is `files`, `images`, `subtraction`, `sources`.

Beside it, `catalogs` reads tables of positions and `simulation` makes a sky to try it all on.
"""
