"""The two loops, for one problem and for a batch, with the verdict, stopping tests and damping that they share."""
