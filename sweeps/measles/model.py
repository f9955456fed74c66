"""Measles with seasonal transmission, after Aron and Schwartz (1984). Time is in years."""

from typing import Any

import jax.numpy as jnp
from jax import Array

import awarejax as aj


def seir(t: Array, y: Any, p: Any) -> dict[str, Array]:
    infections = p.b0 * (1 + p.b1 * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return {
        "S": p.mu * (1 - y.S) - infections,
        "E": infections - (p.mu + p.sigma) * y.E,
        "I": p.sigma * y.E - (p.mu + p.gamma) * y.I,
    }


model = aj.Model(
    seir,
    # Near the endemic state of the unforced model.
    states={"S": "gamma / b0", "E": "mu / sigma", "I": "mu / gamma"},
    params={"b0": 1800, "b1": 0.1, "mu": 0.02, "sigma": 35.84, "gamma": 100},
    groups={"disease": ["E", "I"]},
    descriptions={"b0": "mean transmission rate", "b1": "strength of the seasons"},
)
