"""Searching whole frames: subtract, detect, and learn from injected sources which detections are real."""
