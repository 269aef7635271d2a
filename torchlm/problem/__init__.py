"""What is to be fitted: the parameters, the data and their noise, losses and priors."""
