"""What a solution says: covariance, intervals, conditioning and sensitivity."""
