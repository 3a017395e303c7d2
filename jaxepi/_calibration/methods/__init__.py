"""Methods that explore a posterior: optimisation, MCMC and variational inference."""
