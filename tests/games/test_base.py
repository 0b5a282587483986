"""Solvers see only a game, and users' own solvers still see a market."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market import accounts
from jaxbertrand.solvers.abstract import call, takes_game
from tests.helpers import BASE_PRICES, COSTS, ROOT, base, close


class Damped(jb.ZetaFPI):
    def step(self, market, point, state):
        assert isinstance(market, jb.Market) and point.pull is point.ascent
        return jb.Step((point.prices + super().step(market, point, state).prices) / 2)


@pytest.mark.parametrize("options", [{}, {"capacities": 9}], ids=["plain", "constrained"])
def test_a_users_solver_gets_the_market_and_may_call_ours_with_it(options):
    close(jb.solve(base(**options), solver=Damped()).prices, BASE_PRICES)


def test_unknowns_have_names():
    game = game_of(base(capacities=[1, 1, 0.04], standard=jb.Standard([1, -1, -1])))
    x = np.array([*COSTS, 1, 3, 5, 7, 8, 9])
    prices, multipliers = jax.jit(type(game).unknowns)(game, x)
    close([prices, multipliers["standard"], multipliers["capacities"]], [COSTS, [2, 2, 5], x[6:]])


def test_a_new_game_inherits_no_shortcut(monkeypatch):
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    exec(
        page[page.index("class Monopolistic") : page.index("market = jb.Market(jb")],
        names := {"Bertrand": Bertrand},
    )
    monkeypatch.setattr("jaxbertrand.games.catalogue.Bertrand", names["Monopolistic"])
    # No other test has this shape, so no program is shared with another game.
    table = pd.DataFrame({"firm_ids": range(13), "prices": 9.0, "shares": 0.05})
    market = (panel := jb.from_tables(table, linear=["prices"], beta=[-0.4])).market(
        panel.market_ids[0]
    )
    close(panel.costs, 9 - 1 / 0.4)
    close(jb.solve(market).prices, 9)
    with pytest.raises(ValueError, match="monopolistic competition"):
        jb.solve(market, solver=jb.EtaFPI())
    with pytest.raises(ValueError, match="monopolistic competition"):
        jb.upward_pricing_pressure(market, market, table.prices)
    assert game_of(market).summary("profit") == "Firms play a game with monopolistic competition."
    with pytest.raises(TypeError, match="size"):
        market.replace(size=None)


class SalesTargets(Bertrand):
    """Firms value each sale at 0.3 above its profit."""

    feature = "sales targets"

    @property
    def plain(self):
        return Bertrand(accounts.taxed(self.market, -0.3))

    def evaluate(self, *arguments):
        return self.plain.evaluate(*arguments)

    def conditions(self, evaluation):
        return self.plain.conditions(evaluation)

    def profits(self, *arguments):
        return self.plain.profits(*arguments)


@pytest.fixture
def conduct(monkeypatch):
    monkeypatch.setattr("jaxbertrand.market.conduct.CONDUCTS", ("bertrand", "sales"))
    return "sales"


@pytest.mark.slow
def test_measures_and_verdicts_take_a_new_games_payoffs(conduct, monkeypatch):
    wanted = jb.solve(base(costs=COSTS - 0.3))
    monkeypatch.setattr("jaxbertrand.games.catalogue.Bertrand", SalesTargets)
    market = base(conduct=conduct)
    close(jb.solve(market).prices, wanted.prices)
    close(jb.profits(market, wanted.prices), wanted.profits)
    verdict = jb.verify(market, wanted.prices)
    assert verdict.name == "no deviation found" and not verdict.proved.any()
    assert "no bound" in str(jb.verify(market, BASE_PRICES))


def test_what_does_not_know_a_new_conduct_refuses_it(conduct):
    for call_it in (
        lambda: jb.calibrate(jb.example_sheet(), conduct=conduct),
        lambda: jb.solve_vertical(base(conduct=conduct), list("XXY"), 0.1),
        lambda: base(conduct=conduct, capacities=1),
        lambda: base(conduct=conduct, price_groups=[0, 0, 1]),
    ):
        with pytest.raises(ValueError, match="Sales conduct"):
            call_it()


def test_our_solvers_are_given_the_game_and_a_users_the_market():
    game, seen = Bertrand(base()), []

    def step(self, market, point, state):
        seen.append(market)

    for method in (step, takes_game(step)):
        call(type("Own", (jb.AbstractSolver,), {"step": method})().step, game, None, None)
    assert seen[0] is game.market and seen[1] is game
