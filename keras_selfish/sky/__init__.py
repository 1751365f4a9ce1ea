"""FITS, coordinates, cutouts and a simulated sky."""
