"""The defaults and the named choices of the physics. They need no JAX, so that `--help` is quick."""

STEPS = 100  # Euler steps of the stochastic process, as in the paper
SIGMA = 0.01  # modes kick at k = σaH
MATCHINGS = ("efold", "field", "gaussian")
KICKS = ("clock", "inflaton")

THRESHOLD, GAMMA = 1.0, 0.2  # of the ΔN criterion: on ΔN, and the share of the horizon mass that collapses
# Each criterion's name, and the function in collapse/ that checks its keywords and makes it.
CRITERIA = {
    "compaction": "compaction.compaction_criterion",
    "delta_n": "delta_n.delta_n_criterion",
    "profiles": "profiles.criterion.profiles_criterion",
    "peaks": "peaks_theory.peaks_criterion",
    "field": "field.criterion.field_criterion",
    "relativity": "relativity.criterion.relativity_criterion",
}
TAILS = ("field", "stochastic")  # of a model, by relativity
# What the printed result of each other criterion says of it. docs/relativity.md has the measurements.
_CONVENTION = (
    "This criterion is a convention. For f_PBH = 1 it typically needs {} times the power that the criterion "
    '"relativity" does, so its f_PBH is many orders of magnitude too low.'
)
CONVENTIONS = {
    "compaction": _CONVENTION.format("1.7 to 2.2"),
    "field": _CONVENTION.format("1.7 to 2.1"),
    "peaks": _CONVENTION.format("1.5 to 4"),
    "profiles": _CONVENTION.format("1.4 to 1.5"),
    "delta_n": _CONVENTION.format("1.1 to 1.7"),
}
