"""Prices, contracts and the system operator's account, from stored results."""
