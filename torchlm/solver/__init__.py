"""The two loops, for one problem and for a batch; the run of a fit; and the review of its end."""
