"""The Hessian at a solution, and from it the derivative of the solution and its covariance."""
