"""Tables, matrix formats, atomic outputs and checkpoints."""
