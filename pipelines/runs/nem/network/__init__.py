"""The network operator's part of the rolling run."""
