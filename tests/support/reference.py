"""Thresh and HeavyThresh as the paper prints them, one user at a time, with only the corrections of docs/paper.md."""

from math import exp, floor, log, log2, sqrt

import numpy as np


class Thresh:
    def __init__(self, n, T, L, m, ell, eps, delta, literal_caps=False):
        self.n, self.T, self.eps, self.delta, self.literal_caps = n, T, eps, delta, literal_caps
        self.a = 4 * sqrt(2 * n * log(12 * m * T / delta)) / (L - 3 / sqrt(2) * sqrt(n * log(12 * m * T / delta)))
        self.b = sqrt(2 * log(12 * T / delta) / (2 * n)) / (
            log2(T) * sqrt(log(12 * n * T / delta) / (2 * ell)) - sqrt(log(12 * T / delta) / (2 * n))
        )
        self.tau = {b: 2 * (b + 1) * sqrt(log(12 * n * T / delta) / (2 * ell)) for b in range(-1, floor(log2(T)) + 1)}

    def may_spend(self, spent, level):
        return spent * level < self.eps / 4 if self.literal_caps else spent < floor(self.eps / (4 * level))

    def distance(self, now, then):
        return abs(now - then)

    def vote(self, user, t, last_update):
        """Return the chance that the vote is 1."""
        yes = False
        if last_update is not None:
            moved = self.distance(user["p"][t], user["p"][last_update])
            exceeded = [b for b, tau in self.tau.items() if moved > tau]
            if exceeded:
                yes = self.may_spend(user["votes"], self.a) and t % 2 ** (floor(log2(self.T)) - max(exceeded)) == 0
        if yes:
            user["votes"] += 1
            return exp(self.a) / (exp(self.a) + 1)
        return 1 / (exp(self.a) + 1)

    def est(self, user, t, update):
        """Return the chance that the estimate message is 1."""
        if update and self.may_spend(user["estimates"], self.b):
            user["estimates"] += 1
            return (1 + user["p"][t] * (exp(self.b) - 1)) / (exp(self.b) + 1)
        return 1 / (exp(self.b) + 1)

    def run(self, means, uniform):
        """Yield each epoch's votes, estimate messages, decision and estimate."""
        users = [new_user(column) for column in zip(*means, strict=True)]
        last_update, updates, estimate = None, 0, -1
        for t in range(1, self.T + 1):
            votes = [
                int(u < self.vote(user, t, last_update)) for user, u in zip(users, uniform(t, "vote"), strict=True)
            ]
            bar = 1 / (exp(self.a) + 1) + sqrt(log(12 * self.T / self.delta) / (2 * self.n))
            update = t == 1 or (sum(votes) / self.n > bar and self.may_spend(updates, self.b))
            sent = [int(u < self.est(user, t, update)) for user, u in zip(users, uniform(t, "estimate"), strict=True)]
            if update:
                last_update, updates = t, updates + 1
                estimate = sum((bit * (exp(self.b) + 1) - 1) / (exp(self.b) - 1) for bit in sent) / self.n
            yield votes, sent, update, estimate


def new_user(means):
    return {"p": dict(enumerate(means, start=1)), "votes": 0, "estimates": 0}


class HeavyThresh(Thresh):
    """With the whole of Φ in memory. `phi` is w × d, and a user's `p[t]` is its histogram."""

    def __init__(self, n, T, L, m, ell, eps, delta, phi):
        super().__init__(n, T, L, m, ell, eps, delta)
        self.phi, (w, d) = phi, phi.shape
        assert w == 20 * n
        self.b = (2 * (sqrt(log(16 * w * T / delta) / (n * w)) + log(16 * w * T / delta) * sqrt(w) / n**2)) / (
            2 * (log2(T) + 2) * sqrt(2 * log(16 * w * n * T / delta) / (w * ell))
            - 2 * sqrt(log(16 * d * T / delta) / (2 * w * n))
            - log(16 * w * T / delta) * sqrt(w) / n**2
        )
        self.tau = {b: 2 * (b + 1) * sqrt(2 * log(16 * w * n * T / delta) / (w * ell)) for b in self.tau}

    def distance(self, now, then):
        return np.abs(self.phi @ now - self.phi @ then).max()

    def randomize(self, h, j, x):
        """The paper's R."""
        w, c = len(h), (exp(self.b) + 1) / (exp(self.b) - 1)
        z = np.zeros(w)
        z[j] = c * sqrt(w) if x < 1 / 2 + h[j] * sqrt(w) / (2 * c) else -c * sqrt(w)
        return z

    def run(self, histograms, uniform, row):
        """Yield each epoch's votes, estimate messages (as row and sign), decision and oracle."""
        users = [new_user(column) for column in zip(*histograms, strict=True)]
        last_update, updates, y = None, 0, None
        for t in range(1, self.T + 1):
            votes = [
                int(u < self.vote(user, t, last_update)) for user, u in zip(users, uniform(t, "vote"), strict=True)
            ]
            bar = 1 / (exp(self.a) + 1) + sqrt(log(16 * self.T / self.delta) / (2 * self.n))
            update = t == 1 or (sum(votes) / self.n > bar and self.may_spend(updates, self.b))
            total, sent = np.zeros(len(self.phi)), []
            for user, j, x in zip(users, row(t), uniform(t, "estimate"), strict=True):
                send = update and self.may_spend(user["estimates"], self.b)
                user["estimates"] += send
                z = self.randomize(self.phi @ user["p"][t] if send else np.zeros(len(self.phi)), j, x)
                total += z
                sent.append(2 * j + int(z[j] > 0))
            if update:
                last_update, updates, y = t, updates + 1, total / self.n
            yield votes, sent, update, self.phi.T @ y
