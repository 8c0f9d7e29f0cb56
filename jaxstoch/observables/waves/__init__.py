"""The gravitational waves that the curvature induces at second order, Gaussian or not, and LISA's view of them."""
