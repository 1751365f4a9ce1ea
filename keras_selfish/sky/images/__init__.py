"""A science image and its template, on one pixel grid and in units of their noise."""
