"""Storing a solution in the network, and reading it back."""
