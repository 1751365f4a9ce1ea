"""From a peak in a difference to a measured source."""
