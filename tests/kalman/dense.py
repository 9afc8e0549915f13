"""The filter's model as dense matrices, written without any recursion."""

import numpy as np

from jaxtrack.measurements.series import Series, Steps


class Dense:
    """One view of a track with uneven steps, errors and scattering."""

    def __init__(self, seed, n=25, correlation=0.0, strength=1e-3):
        rng = np.random.default_rng(seed)
        self.length = rng.uniform(0.2, 2, n - 1)
        self.weight = rng.uniform(0.5, 2, n - 1)
        self.lever = self.length * rng.uniform(0, 1, n - 1)
        self.spread = self.length**2 * rng.uniform(0, 0.08, n - 1)
        self.sigma, self.correlation = rng.uniform(0.02, 0.2, n), correlation
        self.t = np.r_[0, self.length.cumsum()]
        lag = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        self.errors = np.outer(self.sigma, self.sigma) * correlation**lag
        self.y = rng.multivariate_normal(3 + 0.2 * self.t, self.covariance(strength))

    def responses(self):
        """Of the positions and the slopes, to each step's kick and then to each displacement."""
        after = np.tri(len(self.t), len(self.t) - 1, -1)
        arm = np.subtract.outer(self.t, self.t[1:] - self.lever)
        return np.c_[after * arm, after * np.sqrt(self.spread)], np.c_[after, 0 * after]

    def covariance(self, strength):
        position, _ = self.responses()
        return position * np.tile(strength * self.weight, 2) @ position.T + self.errors

    def log_likelihood(self, strength):
        """Of the later hits' distances from the line through the first two."""
        n, share = len(self.t), self.t[2:] / self.t[1]
        project = np.c_[share - 1, -share, np.eye(n - 2)]
        covariance, r = project @ self.covariance(strength) @ project.T, project @ self.y
        log_determinant = np.linalg.slogdet(2 * np.pi * covariance)[1]
        return -(r @ np.linalg.solve(covariance, r) + log_determinant) / 2

    def smoothed(self, strength, hits=None):
        """Positions, slopes and their covariances, by least squares on the first `hits`."""
        position, slope = self.responses()
        one = np.ones_like(self.t)
        a, b = np.c_[one, self.t, position], np.c_[0 * one, one, slope]
        inverse = np.linalg.inv(self.errors[:hits, :hits])
        prior = np.diag(np.r_[0, 0, 1 / np.tile(strength * self.weight, 2)])
        c = np.linalg.inv(a[:hits].T @ inverse @ a[:hits] + prior)
        fitted = c @ a[:hits].T @ inverse @ self.y[:hits]
        entries = (np.diag(u @ c @ v.T) for u, v in ((a, a), (a, b), (b, b)))
        return np.array([a @ fitted - self.y, b @ fitted, *entries])

    def series(self, padding=0):
        def column(values, fill):
            return np.r_[values, np.full(padding, fill)][:, None, None]

        autoregression = self.correlation * self.sigma[1:] / self.sigma[:-1]
        steps = Steps(
            length=column(self.length, 1.0),
            rise=column(np.diff(self.y), 7.0),
            error_variance=column(self.sigma[1:] ** 2 * (1 - self.correlation**2), 1.0),
            weight=column(self.weight, 1.0),
            lever=column(self.lever, 0.0),
            spread=column(self.spread, 0.0),
            valid=column(np.ones_like(self.length), 0.0),
            autoregression=column(autoregression, 0.0) if self.correlation else None,
        )
        return Series(self.sigma[:1, None] ** 2, steps)
