"""What a solution says: standard errors, plateaus, intervals, conditioning and derivatives."""
