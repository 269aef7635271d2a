"""What a solution says: covariance, standard errors, conditioning and derivatives."""
