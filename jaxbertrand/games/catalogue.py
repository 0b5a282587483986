"""Which game a market describes."""

from jaxbertrand.demand.part_worths import has_kinks
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.constrained import Constrained
from jaxbertrand.games.cournot import Cournot
from jaxbertrand.games.kinked import Kinked
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.shared_prices import SharedPrices
from jaxbertrand.market.market import Market


def game_of(market: Market | PricingGame) -> PricingGame:
    """The game among a market's firms. A game stands for itself."""
    if isinstance(market, PricingGame):
        return market
    if market.conduct == "cournot":
        return Cournot(market)
    if market.price_groups is not None:
        return SharedPrices(market)
    if market.demand is not None and has_kinks(market.demand.price):  # An estimator's has none yet.
        return Kinked(market)
    return Constrained(market) if market.constrained else Bertrand(market)
