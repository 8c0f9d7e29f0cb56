"""Values of an independent solver of the field equation (Runge–Kutta steps, Hasofer–Lind), and their models."""

import jaxstoch as js

CONVENTIONS = {"threshold": 0.55, "g": 106.75}
# r in Mpc; the least |ξ|² for C = 0.55 in linear theory and in the field equation; and ζ(0).
ACTIONS = {
    "hubble-tailored": [(1.16e-13, 63.77, 40.02, 0.958), (6.22e-14, 68.85, 33.89, 1.090)],
    "mishra-sahni": [(3.13e-12, 130.59, 107.29, 0.843), (1.68e-12, 129.98, 97.67, 0.979)],
    "dalianis": [(2.89e-14, 39.13, 29.34, 0.911), (1.55e-14, 40.73, 27.29, 1.050)],
    "dip": [(1.92e-13, 132.28, 68.57, 1.203), (1.03e-13, 170.61, 52.37, 1.131)],
    "upward-step": [(3.39e-13, 204.43, 116.37, 1.050), (1.82e-13, 232.68, 90.49, 1.104)],
}
# f_PBH, and the mean mass in M☉.
ABUNDANCES = {
    "hubble-tailored": (4.40e6, 4.45e-14),
    "mishra-sahni": (8.6e-10, 2.66e-11),
    "dalianis": (6.78e8, 3.21e-15),
    "dip": (160, 1.14e-13),
    "upward-step": (2.15e-7, 2.98e-13),
}
TRAPPING = {"dip": 80.0, "upward-step": 163, "narrow-step": 0.75}  # upper bounds on |ξ|²
NARROW_STEP = "1.2e-10*tanh(phi/sqrt(6))^2*(1+S*(1-tanh((phi-4.6)/w))/2)"


def narrow_step(width=4e-3):
    """With the default width, the compaction criterion gives f_PBH = 1, and one patch in five is trapped."""
    return js.from_formula(NARROW_STEP, {"S": 1.40335703e-3, "w": width}, phi_start=6.4, n_cmb=55)


def model_of(name):
    if name == "narrow-step":
        return narrow_step()
    return js.HubbleTailored(n2=34.8) if name == "hubble-tailored" else js.catalogue(name)
