"""All that differs between class labels and image-like labels."""
