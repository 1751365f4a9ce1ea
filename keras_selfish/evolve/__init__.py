"""The evolver, its engines, the cube store and workers."""
