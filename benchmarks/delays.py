"""Trips that take time: against jitcdde, and against the same large run without travel times."""

import warnings
from functools import partial

import numpy as np
from large_network import BETA, GAMMA, IMMUNE, INFECTIOUS, LATENT, RECORD, TIMES, error_against, our_solver
from measure import at_error, fastest, ratio, verdict
from networks import as_arrays, large_scenario

import epitransit as et

ERROR = 1e-5
TRAVEL_TIMES = (0.05, 0.5)


def jitcdde_solver(scenario):
    """On board only S changes, at a constant risk, so the peer is given the trip in closed form."""
    from jitcdde import jitcdde, t, y
    from symengine import Symbol, exp

    state, origin, destination, rate = as_arrays(scenario)
    delays, places = scenario.values.travel_times[:, 0], state.shape[1]
    rates, helpers, leave = [], [], np.bincount(origin, rate)
    for place in range(places):
        s, e, i, r = people = [y(4 * place + row) for row in range(4)]
        new = BETA * s * i / sum(people)
        local = (r / IMMUNE - new, new - e / LATENT, e / LATENT - i / INFECTIOUS, i / INFECTIOUS - r / IMMUNE)
        rates += [change - leave[place] * count for change, count in zip(local, people, strict=True)]
    for route, (a, b, weight, delay) in enumerate(zip(origin, destination, rate, delays, strict=True)):
        s, e, i, r, safe = (Symbol(f"{name}_{route}") for name in ("s", "e", "i", "r", "safe"))
        helpers += [(symbol, y(4 * int(a) + row, t - delay)) for row, symbol in enumerate((s, e, i, r))]
        helpers.append((safe, s * exp(-GAMMA * delay * i / (s + e + i + r))))
        for row, arriving in enumerate((safe, e + s - safe, i, r)):
            rates[4 * b + row] += weight * arriving
    peer = jitcdde(rates, helpers=helpers, delays=list(delays), max_delay=delays.max(), verbose=False)
    peer.compile_C(simplify=False, do_cse=False)

    def solver(tolerance):
        def run():
            peer.purge_past()
            peer.constant_past(state.T.ravel())
            peer.set_integration_parameters(rtol=tolerance, atol=1e-3 * tolerance, first_step=0.01, min_step=1e-14)
            peer.adjust_diff(1e-6)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that an output time lies inside a step already taken
                later = [peer.integrate(time) for time in TIMES[1:]]
            return np.array([state.T.ravel(), *later]).reshape(len(TIMES), places, 4).transpose(2, 0, 1)

        return run

    return solver


def main():
    print(f"SEIRS on 20 places and 150 routes, each with its own travel time, 365 days, error at most {ERROR}")
    scenario = large_scenario(20, 150, travel_times=TRAVEL_TIMES)
    peer = jitcdde_solver(scenario)
    error_of = error_against(peer(1e-10)(), scenario.values.population[:, 0])
    ours, theirs = (
        at_error("epitransit", our_solver(scenario), error_of, ERROR),
        at_error("jitcdde", peer, error_of, ERROR),
    )
    large = (large_scenario(), large_scenario(travel_times=TRAVEL_TIMES))
    instant, delayed = (partial(et.simulate, each, record=RECORD) for each in large)
    print(f"  3,300 places: {fastest(instant) * 1e3:.0f} ms; with 36,000 travel times: {fastest(delayed):.2f} s")
    met = [
        verdict("times as fast as jitcdde", ratio(theirs.work, ours.work), at_least=5),
        verdict("cost of travel times on the large network", ratio(delayed, instant), at_most=20),
    ]
    return all(met)
