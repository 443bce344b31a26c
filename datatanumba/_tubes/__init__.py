"""The Python side of prediction: signals, tubes, and streaming a log."""
