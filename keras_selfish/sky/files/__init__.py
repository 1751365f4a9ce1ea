"""From a FITS file to pixels, with their coordinates, exposure, mask and variance."""
