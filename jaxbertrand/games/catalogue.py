"""Which game a market describes."""

from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.constrained import Constrained
from jaxbertrand.games.cournot import Cournot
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
    return Constrained(market) if market.constrained else Bertrand(market)
