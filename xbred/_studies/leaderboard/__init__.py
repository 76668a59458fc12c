"""Every scheme at its best delta, on four systems."""
