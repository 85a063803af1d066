"""Stochastic runs: the fixed-step method against the same scheme in NumPy, and the exact one beside rebop."""

from functools import partial

import numpy as np
from large_network import BETA, GAMMA, IMMUNE, INFECTIOUS, LATENT, RECORD
from measure import fastest, verdict
from networks import as_arrays, large_scenario

import epitransit as et

STEP, DAYS, REPLICATES = 0.1, 200, 4


def numpy_leaps(scenario, seed):
    """Every replicate, compartment, place and route at once, with each origin's routes padded to one length."""
    state, origin, destination, rate = as_arrays(scenario)
    places, random = state.shape[1], np.random.default_rng(seed)
    order = np.lexsort((-rate, origin))  # busiest first, so that a multinomial draw can stop early
    origin, destination, rate = origin[order], destination[order], rate[order]
    slot = np.arange(len(origin)) - np.searchsorted(origin, origin)
    leave = np.bincount(origin, rate)
    shares = np.zeros((places, slot.max() + 1))
    shares[origin, slot] = rate / leave[origin]
    padded = origin * shares.shape[1] + slot
    landing = (np.arange(REPLICATES * 4)[:, None] * places + destination).ravel()
    people = np.repeat(state[None].astype(np.int64), REPLICATES, axis=0)
    came, hazard, daily = np.zeros(people.shape), np.zeros(people.shape), [people]
    flow = np.empty(people.shape)
    flow[:, 1:] = 1 / np.array([LATENT, INFECTIOUS, IMMUNE])[:, None]
    for step in range(1, round(DAYS / STEP) + 1):
        risk = hazard * STEP
        middle = people / (1 + risk * (0.5 + risk / 12)) + came / 2
        prevalence = middle[:, 2] / middle.sum(axis=1)
        flow[:, 0] = BETA * prevalence
        hazard = flow + leave
        leaving = random.binomial(people, -np.expm1(-hazard * STEP * (1 + came / 2 / np.maximum(people, 1))))
        moving = random.binomial(leaving, flow / hazard)
        travelling = leaving - moving
        caught = random.binomial(travelling[:, 0], GAMMA * prevalence)
        travelling[:, 0] -= caught
        travelling[:, 1] += caught
        by_route = random.multinomial(travelling, shares).reshape(REPLICATES * 4, -1)[:, padded]
        came = np.roll(moving, 1, axis=1) + np.bincount(landing, by_route.ravel(), people.size).reshape(
            people.shape
        ).astype(np.int64)
        people = people - leaving + came
        if step % round(1 / STEP) == 0:
            daily.append(people)
    return np.array(daily)


def rebop_model(scenario):
    import rebop

    state, origin, destination, rate = as_arrays(scenario)
    model = rebop.Gillespie()
    for at in range(state.shape[1]):
        model.add_reaction(f"{BETA} * S{at} * I{at} / (S{at} + E{at} + I{at} + R{at})", [f"S{at}"], [f"E{at}"])
        for source, target, period in (("E", "I", LATENT), ("I", "R", INFECTIOUS), ("R", "S", IMMUNE)):
            model.add_reaction(1 / period, [f"{source}{at}"], [f"{target}{at}"])
    for a, b, weight in zip(origin, destination, rate, strict=True):
        for name in RECORD:
            model.add_reaction(float(weight), [f"{name}{a}"], [f"{name}{b}"])
    start = {f"{name}{at}": int(count) for name, row in zip(RECORD, state, strict=True) for at, count in enumerate(row)}
    return lambda: model.run(start, tmax=DAYS, nb_steps=DAYS, rng=1)


def main():
    print(f"Stochastic SEIRS on 375 places and 6,000 routes, {DAYS} days in steps of {STEP}, {REPLICATES} replicates")
    scenario = large_scenario(375, 6000).with_run(duration=DAYS)

    def ours(each, **options):
        return et.simulate(each, record=RECORD, stochastic=True, seed=1, **options)

    recovered = (
        float(ours(scenario, replicates=REPLICATES, step=STEP)["R"][:, -1].sum()),
        numpy_leaps(scenario, 1)[-1, :, 3].sum(),
    )
    print(f"  recovered at the end, ours over NumPy's: {recovered[0] / recovered[1]:.3f}")
    one, two = (fastest(lambda n=n: ours(scenario, replicates=REPLICATES, step=STEP, threads=n), 3) for n in (1, 2))
    peer = fastest(lambda: numpy_leaps(scenario, 1), 2, budget=20)
    each = (f"{seconds / REPLICATES:.2f} s" for seconds in (one, two, peer))
    print("  a replicate: epitransit {}, or {} on two threads; NumPy {}".format(*each))
    for places, routes in ((3, 6), (6, 16)):
        small = large_scenario(places, routes, gamma=0).with_run(duration=DAYS)  # rebop has no infection on trips
        ours(small.with_run(duration=1), method="exact")
        exact, rebop = fastest(partial(ours, small, method="exact", threads=1), 3), fastest(rebop_model(small), 3)
        people = f"{small.values.population.sum():,.0f} people in {places} places"
        print(f"  exact, {people}: epitransit {exact:.2f} s, rebop {rebop:.2f} s")
    return verdict("times as fast as NumPy, on one thread", peer / one, at_least=5)
