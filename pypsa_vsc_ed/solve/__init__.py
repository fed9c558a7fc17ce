"""Solving the stated problem. Everything here works on matrices."""
