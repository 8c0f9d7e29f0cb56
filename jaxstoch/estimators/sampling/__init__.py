"""Monte Carlo runs of the Langevin equation: direct, importance and line sampling."""
