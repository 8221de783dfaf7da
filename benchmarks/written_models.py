"""Probit and tobit models without latents, for `applied.py`. Both samplers get the same one. The data are simulated."""

import numpy as np
import pymc as pm
from applied_models import Pair, report


def model_districts(rows: int = 2000, districts: int = 60) -> Pair:
    rng = np.random.default_rng(1)
    district = rng.integers(districts, size=rows)
    x = np.column_stack([np.ones(rows), rng.random(rows) < 0.3, rng.normal(size=(rows, 3))])
    local = (rng.normal(0, 0.4, (districts, 2))[district] * x[:, :2]).sum(1)
    y = x @ rng.normal(0, 0.4, 5) + local + rng.normal(size=rows) > 0

    def build() -> None:
        b = pm.Normal("b", shape=5)
        factor, correlation, sd = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        effects = pm.Normal("raw", shape=(districts, 2)) @ factor.T
        pm.Bernoulli("y", pm.math.invprobit(x @ b + (effects[district] * x[:, :2]).sum(1)), observed=y)
        report(b, sd, correlation[0, 1])

    return Pair(build, build)


def model_lectures(rows: int = 2000, students: int = 100, lecturers: int = 150) -> Pair:
    rng = np.random.default_rng(1)
    student = rng.integers(students, size=rows)
    lecturer = rng.integers(lecturers, size=rows)
    liking = rng.normal(0, 0.3, students)[student] + rng.normal(0, 0.5, lecturers)[lecturer]
    y = np.digitize(liking + rng.normal(size=rows), [-1.2, -0.5, 0.2, 0.9])

    def build() -> None:
        sd = pm.HalfNormal("sd", shape=2)
        cuts = pm.Normal("cuts", [-1, -0.3, 0.3, 1], 2, transform=pm.distributions.transforms.ordered)
        mean = sd[0] * pm.Normal("student", shape=students)[student]
        mean += sd[1] * pm.Normal("lecturer", shape=lecturers)[lecturer]
        pm.OrderedProbit("y", mean, cuts, compute_p=False, observed=y)
        report(sd, cuts)

    return Pair(build, build)


def model_exam(pupils: int = 300, items: int = 20) -> Pair:
    rng = np.random.default_rng(1)
    skill = rng.normal(size=(pupils, 1)) * rng.lognormal(0, 0.3, items) - rng.normal(size=items)
    y = skill + rng.normal(size=skill.shape) > 0

    def build() -> None:
        ability = pm.Normal("ability", shape=(pupils, 1))
        discrimination = pm.LogNormal("discrimination", 0, 0.5, shape=items)
        difficulty = pm.Normal("difficulty", 0, 2, shape=items)
        pm.Bernoulli("y", pm.math.invprobit(ability * discrimination - difficulty), observed=y)
        report(discrimination, difficulty)

    return Pair(build, build)


def model_spending(households: int = 300) -> Pair:
    rng = np.random.default_rng(1)
    who = np.repeat(np.arange(households), 6)
    x = rng.normal(size=(who.size, 5))
    wish = 0.2 + x @ rng.normal(0, 0.4, 5) + rng.normal(0, 0.8, households)[who] + rng.normal(size=who.size)

    def build() -> None:
        a = pm.Normal("a")
        b = pm.Normal("b", shape=5)
        sd = pm.HalfNormal("sd", shape=2)
        mean = a + x @ b + sd[0] * pm.Normal("household", shape=households)[who]
        pm.Censored("y", pm.Normal.dist(mean, sd[1]), lower=0, upper=None, observed=wish.clip(0))
        report(a, b, sd)

    return Pair(build, build)
