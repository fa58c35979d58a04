"""Competing causes, fitted together. Results are those of the first, so each takes a turn there."""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp

from jaxlbs.core.likelihood.model import Data, Parameters, Rival

Item = TypeVar("Item")


def in_turn(items: Sequence[Item], j: int) -> list[Item]:
    """Item j, and then the others in their order."""
    return [items[j], *items[:j], *items[j + 1 :]]


def data_of(data: Data, j: int) -> Data:
    """The data with cause j first. Only the events are moved: the risk sets stay the first's."""
    follow_up, knots = data.rows.follow_up, data.shared.knots
    event = jnp.stack(in_turn([follow_up.event, *follow_up.rival_event], j))
    crude = jnp.stack(in_turn([knots.crude, *knots.rival_crude], j))
    rows = data.rows._replace(follow_up=follow_up._replace(event=event[0], rival_event=event[1:]))
    knots = knots._replace(crude=crude[0], rival_crude=crude[1:])
    return data._replace(rows=rows, shared=data.shared._replace(knots=knots))


def parameters_of(at: Parameters, j: int) -> Parameters:
    """The parameters with cause j first."""
    first, *rivals = in_turn([Rival(at.coef, at.log_rate), *at.rivals], j)
    return Parameters(*first, at.law, tuple(rivals), at.listed)


def with_rivals(start: Parameters, alone: Sequence[Parameters]) -> Parameters:
    """A start for the first cause, joined by the others' fits with no error."""
    return start._replace(rivals=tuple(Rival(at.coef, at.log_rate) for at in alone))
