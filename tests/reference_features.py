"""An independent solver for any feature, in SciPy: R″ + (3 − ε₁ + ε₂) R′ + (k/aH)² R = 0, many modes at a time.

V and K are plain functions that take a complex φ, so that V′ comes from a complex step.
"""

import math

import numpy as np
from scipy.integrate import ode, solve_ivp


class Track:
    """A falling field's background. `outcome` is "ends", "too short", or "trapped": not over in 125 e-folds."""

    def __init__(self, potential, phi_start, n_cmb, phi_end=-math.inf, kinetic=lambda phi: 1.0, feature=(0.0, 1.0)):
        self.potential, self.kinetic, self.n_cmb = potential, kinetic, n_cmb
        (centre, width), rows = feature, [(0.0, phi_start, -self.slope(phi_start))]

        def record(n, y):
            rows.extend([(n, *y)] * (n > rows[-1][0]))
            return -int(y[1] ** 2 > 5 or y[0] < max(phi_end, mark) or y[1] > 1e-6 * rows[0][2])

        # Ever shorter steps towards the feature, so that it cannot be stepped over.
        speed = self.slope(centre + 30 * width)
        near = [(centre + 8 * width + 1.5 * h * speed, h) for h in 0.2 * 0.1 ** np.arange(6) if h * speed > 4 * width]
        for mark, step in (
            *(near or [(centre + 8 * width + 0.3 * speed, 0.2)]),
            (centre + width, None),
            (-math.inf, 0.3),
        ):
            n, *y = rows[-1]
            solver = ode(self.rate).set_integrator(
                "dop853", rtol=1e-11, atol=1e-15, nsteps=20_000, max_step=step or min(0.2, 4 * width / abs(y[1]))
            )
            solver.set_solout(record)
            solver.set_initial_value(y, n).integrate(125)
            if rows[-1][1] > mark:
                break
        self.n, self.phi, self.pi = np.array(rows).T
        self.n_feature, last = self.n[np.argmax(self.phi < centre + 2 * width)], np.flatnonzero(self.pi**2 < 2)[-1]
        self.n_end, self.n_front = self.n[-1], self.n[np.argmax(self.phi < centre + 12 * width)]
        if last + 1 < self.n.size:
            self.n_end = np.interp(math.log(2), np.log(self.pi[last : last + 2] ** 2), self.n[last : last + 2])
        if self.phi[-1] < phi_end:
            self.n_end = np.interp(-phi_end, -self.phi[-2:], self.n[-2:])
        ended = self.pi[-1] ** 2 > 5 or self.phi[-1] < phi_end
        self.outcome = "trapped" if not ended else "too short" if self.n_end < n_cmb else "ends"
        self.log_ah = self.n + np.log([self.hubble(*y) for y in zip(self.phi, self.pi, strict=True)])
        self.log_pivot = np.interp(self.n_end - n_cmb, self.n, self.log_ah) - math.log(0.05)

    def slope(self, phi):
        value = self.potential(complex(phi, 1e-40))
        return value.imag / 1e-40 / value.real / math.sqrt(self.kinetic(phi).real)

    def hubble(self, phi, pi):
        return math.sqrt(self.potential(complex(phi)).real / (3 - pi * pi / 2))

    def rate(self, n, y):
        phi, pi = float(y[0]), float(y[1])
        return [pi / math.sqrt(self.kinetic(phi).real), -(3 - pi * pi / 2) * (pi + self.slope(phi))]

    def power(self, k, depth=300.0):
        """The final P_R at ascending k. Each mode starts in the vacuum, with k/aH from `depth` to e · `depth`."""
        log_k = np.log(k) + self.log_pivot
        row = max(np.argmax(self.log_ah > log_k[0] - math.log(depth)) - 1, 0)
        n, y, started = self.n[row], np.array([self.phi[row], self.pi[row]], complex), np.zeros(0)
        stop = min(self.n_end, np.interp(log_k[-1], self.log_ah, self.n) + 9)

        def rate(n, y):
            phi, pi = y[0].real, y[1].real
            own, (r, dr) = self.rate(n, (phi, pi)), y[2:].reshape(2, -1)
            friction = 3 - pi * pi / 2 + 2 * own[1] / pi
            return np.concatenate([own, dr, -friction * dr - started * (math.exp(-n) / self.hubble(phi, pi)) ** 2 * r])

        while n < stop:
            phi, pi = y[:2].real
            hubble = self.hubble(phi, pi)
            x = np.exp(log_k[started.size :] - n) / hubble
            x = x[x < math.e * depth]
            r = hubble / (2 * math.pi * pi) * (x + 1j)
            dr = hubble / (2 * math.pi * pi) * -1j * x**2 - r * self.rate(n, (phi, pi))[1] / pi
            old = y[2:].reshape(2, -1)
            y, started = np.concatenate([y[:2], old[0], r, old[1], dr]), np.exp(2 * log_k[: started.size + x.size])
            later, own = min(n + 1, stop, self.n_front if n < self.n_front else stop), np.arange(y.size) < 2
            rtol, atol = np.where(own, 1e-12, 1e-5), np.where(own, 1e-16, 1e-40)
            y = solve_ivp(rate, (n, later), y, "DOP853", rtol=rtol, atol=atol, max_step=0.25).y[:, -1]
            n = later
        return np.abs(y[2 : 2 + log_k.size]) ** 2

    def peak(self, depth=300.0, spacing=0.04):
        """k and P_R of the highest of the modes that leave the horizon around the feature."""
        slowest = self.n[np.argmin(np.where(self.n >= self.n_feature, np.abs(self.pi), np.inf))]
        exits = max(self.n_feature - 2, 3), min(max(slowest, self.n_feature) + 5, self.n_feature + 20, self.n_end - 3)
        k = np.exp(np.arange(*np.interp(exits, self.n, self.log_ah), spacing) - self.log_pivot)
        if not k.size:  # inflation ends at the feature
            return math.nan, 1e-300
        power = self.power(k, depth)
        return k[np.argmax(power)], power.max()
