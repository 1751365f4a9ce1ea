"""From a pair of frames to their difference, and the significance of a point source at each pixel."""
