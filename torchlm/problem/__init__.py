"""What is to be fitted: the parameters, the model with its trace, the data and their noise, losses and priors."""
