"""The defaults and the named choices of the physics. They need no JAX, so that `--help` is quick."""

STEPS = 100  # Euler steps of the stochastic process, as in the paper
SIGMA = 0.01  # modes kick at k = σaH
MATCHINGS = ("efold", "field", "gaussian")
KICKS = ("clock", "inflaton")

THRESHOLD, GAMMA = 1.0, 0.2  # of the ΔN criterion: on ΔN, and the share of the horizon mass that collapses
# Each criterion's name, and the function in collapse/criteria/ that checks its keywords and makes it.
CRITERIA = {
    "compaction": "compaction.compaction_criterion",
    "delta_n": "delta_n.delta_n_criterion",
    "profiles": "profiles.criterion.profiles_criterion",
    "peaks": "peaks_theory.peaks_criterion",
    "field": "field.criterion.field_criterion",
    "relativity": "relativity.relativity_criterion",
}
TAILS = ("field", "stochastic")  # of a model, by relativity
