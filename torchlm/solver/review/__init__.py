"""What the point at which a run has come to rest is worth, and where it might go on."""
