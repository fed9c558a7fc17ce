"""Reading the files that users bring: MATPOWER and MatACDC cases, and contracts."""
