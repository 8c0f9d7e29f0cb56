"""An independent solver, in SciPy: eqs. 2.3–2.5 for δφ with V″, by an adaptive Runge–Kutta method."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


def mishra_sahni(phi, height=1.17e-3):
    """V, V′ and V″, differentiated by hand."""
    base, offset, width = 0.25 + phi**2, phi - 2.18812, 0.0159**2
    f, df, ddf = phi**2 / base, 0.5 * phi / base**2, 0.5 * (0.25 - 3 * phi**2) / base**3
    bump = height * np.exp(-(offset**2) / (2 * width))
    g, dg, ddg = 1 + bump, -bump * offset / width, bump * (offset**2 / width - 1) / width
    return 7.903587107979402e-11 * np.array([f * g, df * g + f * dg, ddf * g + 2 * df * dg + f * ddg])


def modified_higgs(phi, V0, b, q, c):
    """V, V′ and V″ of the Higgs reconstruction, by hand, as a product of three factors."""
    a = np.sqrt(2 / 3)
    grows = np.exp(a * phi)
    u, du = np.log(1 - 1 / grows) / 2, a / (2 * (grows - 1))  # ln x
    ddu, log = -a * grows / (grows - 1) * du, u - np.log(q)
    running, tilt = 1 + b * log**2, 1 + c * (grows - 1)
    slopes = np.array([4 * du, 2 * b * log * du / running, c * a * grows / tilt])  # of the factors' logarithms
    bend = 4 * ddu + 2 * b * (du**2 + log * ddu) / running + a * slopes[2] - slopes[1] ** 2 - slopes[2] ** 2
    return V0 * np.exp(4 * u) * running * tilt * np.array([1, slopes.sum(), slopes.sum() ** 2 + bend])


class Reference:
    """The background of a potential, with N counted from the pivot."""

    def __init__(self, potential, phi_start, n_cmb):
        self.potential = potential
        v, dv, _ = potential(phi_start)

        def end(n, y):
            return y[1] ** 2 - 2

        end.terminal = True
        self._solution = self.roll([phi_start, -dv / v], 1e3, events=end, dense_output=True)
        self._pivot, self.n_end = self._solution.t[-1] - n_cmb, n_cmb

    def roll(self, y, efolds, **options):
        def rate(n, y):
            v, dv, _ = self.potential(y[0])
            return [y[1], -(3 - y[1] ** 2 / 2) * (y[1] + dv / v)]

        return solve_ivp(rate, (0, efolds), y, "DOP853", rtol=1e-13, atol=1e-18, max_step=0.2, **options)

    def state(self, n):
        """φ, π and H."""
        phi, pi = self._solution.sol(n + self._pivot)
        return phi, pi, np.sqrt(self.potential(phi)[0] / (3 - pi**2 / 2))

    def wavenumber(self, n):
        return 0.05 * np.exp(n) * self.state(n)[2] / self.state(0.0)[2]

    def power(self, k, depth=400.0):
        """P_R at the end, from the de Sitter mode function at k/aH = depth."""
        start = brentq(lambda n: np.log(k / depth / self.wavenumber(n)), -self._pivot, self.n_end)
        phi, pi, hubble = self.state(start)

        def rate(n, y):
            (v, dv, ddv), eps = self.potential(y[0]), y[1] ** 2 / 2
            h2 = v / (3 - eps)
            mass = (depth * hubble) ** 2 * np.exp(-2 * n) / h2 + 2 * eps * (3 - eps) + (2 * y[1] * dv + ddv) / h2
            friction = 3 - eps
            return [y[1], -friction * y[1] - dv / h2, y[4], y[5], *(-friction * y[4:] - mass * y[2:4])]

        mode = 1 + 1j / depth, -1j * depth
        y = [phi, pi, mode[0].real, mode[0].imag, mode[1].real, mode[1].imag]
        y = solve_ivp(rate, (0, self.n_end - start), y, "DOP853", rtol=1e-12, atol=1e-20).y[:, -1]
        return (depth * hubble / (2 * np.pi)) ** 2 * (y[2] ** 2 + y[3] ** 2) / y[1] ** 2
