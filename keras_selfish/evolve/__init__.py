"""The evolver, its engines and its workers."""
