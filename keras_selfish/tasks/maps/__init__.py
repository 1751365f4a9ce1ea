"""Image-like labels: heat maps of transients, and masks."""
