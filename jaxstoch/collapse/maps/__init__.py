"""Maps ζ = F(X) from the Gaussian curvature to the true one."""
