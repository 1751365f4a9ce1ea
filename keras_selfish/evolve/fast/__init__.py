"""The low-rank and fused engines, which compile all steps of many samples into one XLA program."""
