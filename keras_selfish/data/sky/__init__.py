"""FITS images, sky coordinates, cutouts and the simulated sky."""
