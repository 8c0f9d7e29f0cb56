"""Physical constants, each with its source."""

K_PIVOT = 0.05  # 1/Mpc: Planck's pivot (arXiv:1807.06211)
MEASURED_A_S = 2.1e-9  # P_R there (the same, and eq. 2.10)
SOLAR_MASS_GRAMS = 1.98841e33  # Particle Data Group
STANDARD_MODEL_G = 106.75  # relativistic degrees of freedom above the electroweak scale

# Both follow from M_H = 4π M_Pl²/H and the conservation of entropy, for g = 106.75. Published values differ by 10
# to 18%, with the densities of radiation and dark matter that they take.
HORIZON_MASS = 1.40e13  # M☉ inside the Hubble radius when k = 1/Mpc re-enters it; it scales as 1/k²
PBH_GROWTH = 3.76e8  # f_PBH over the collapsed share of the density, at M_H = 1 M☉; it scales as 1/√M_H


PLANCK_MASS_GEV = 2.435323e18  # reduced; Particle Data Group
GEV_GRAMS = 1.78266192e-24  # the same
ELECTRON_MASS_MEV = 0.510999  # the same
NEUTRINOS = 3.046  # N_eff of the Standard Model (arXiv:1807.06209)
K_EQUALITY = 0.01  # 1/Mpc: re-enters at matter-radiation equality (the same)
EVAPORATED_GRAMS = 5e14  # lighter black holes have evaporated by today (arXiv:0912.5297)
