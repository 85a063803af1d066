"""Seeded synthetic networks, and the SEIRS model that the benchmarks run on them."""

import numpy as np
import pandas as pd

import epitransit as et

PARAMETERS = {"beta": 0.5, "gamma": 0.6, "latent_period": 4, "infectious_period": 5, "immune_period": 180}
SEIRS = {
    "compartments": ["S", "E", "I", "R"],
    "infected": ["E", "I"],
    "flows": {
        "infection": "S -> E: beta * S * I / N",
        "onset": "E -> I: E / latent_period",
        "recovery": "I -> R: I / infectious_period",
        "waning": "R -> S: R / immune_period",
    },
}
ON_TRIPS = {"infection_on_trip": "S -> E: gamma * S * I / N"}


def synthetic_network(places, routes, seed=0):
    """Log-normal populations, a ring that connects them, and more routes at the larger places.

    Traffic is equal both ways, and about 1% of people travel each day.
    """
    random = np.random.default_rng(seed)
    population = np.round(random.lognormal(10.5, 1.2, places)) + 1000
    pairs = dict.fromkeys(tuple(sorted((place, (place + 1) % places))) for place in range(places))
    pull = population**0.7 / np.sum(population**0.7)
    while len(pairs) < routes // 2:
        drawn = np.sort(random.choice(places, (routes, 2), p=pull), axis=1)
        pairs |= dict.fromkeys(map(tuple, drawn[drawn[:, 0] != drawn[:, 1]].tolist()))
    a, b = np.array(list(pairs)[: routes // 2]).T
    travellers = np.minimum(population[a], population[b]) * random.lognormal(0, 0.5, len(a))
    travellers *= 0.01 * population.sum() / (2 * travellers.sum())
    ids = np.array([f"p{place}" for place in range(places)])
    return pd.DataFrame({"id": ids, "population": population}), pd.DataFrame(
        {"origin": ids[np.r_[a, b]], "destination": ids[np.r_[b, a]], "travellers": np.r_[travellers, travellers]}
    )


def large_scenario(places=3300, routes=36_000, seed=0, *, travel_times=None, **parameters):
    """SEIRS for 365 days. With (low, high) `travel_times`, each route has its own, and infection is on board."""
    place_table, route_table = synthetic_network(places, routes, seed)
    if travel_times:
        route_table["travel_time"] = np.random.default_rng(seed).uniform(*travel_times, len(route_table))
    return et.build(
        model=SEIRS | {"on_board" if travel_times else "per_trip": ON_TRIPS},
        parameters=PARAMETERS | parameters,
        network={"places": place_table, "routes": route_table},
        initial={"p0": {"I": 10}},
        run={"duration": 365},
    )


def as_arrays(scenario):
    """What a peer needs: the initial state (compartment, place), and each route's ends and rate."""
    routes, state = scenario.routes, scenario.values.initial[:, :, 0]
    return state, routes.origin, routes.destination, routes.travellers[0] / state.sum(axis=0)[routes.origin]
