"""The non-linear AC/DC power flow, at a dispatch or at set-points."""
