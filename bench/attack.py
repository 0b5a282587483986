"""Attack the bound on gains: an independent global search must never find more than it allows."""

import argparse
import collections
import dataclasses
import functools
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.verdicts.first_order import first_order

FORMS = ("linear", "log", "income")
KINDS = ("plain", "narrow peaks", "tiny alpha", "rare rich draws", "beaten by a hair")
FEATURES = (
    *("one draw", "capacities", "a standard", "a fine", "trading", "spending shares", "suppliers"),
)
NESTED = ("nested logit", "nests with random tastes", "subnests")
DRAWS, PRODUCTS = 8, 6


@dataclasses.dataclass
class Game:
    """Profit as it is defined, in extended precision and with none of the package's code."""

    form: str
    utility: np.ndarray
    alpha: np.ndarray
    income: np.ndarray
    weights: np.ndarray
    outside: float
    costs: np.ndarray
    firms: np.ndarray
    stakes: np.ndarray
    rate: np.ndarray
    unit_tax: np.ndarray
    low: np.ndarray
    high: np.ndarray
    nests: np.ndarray | None = None
    rho: np.ndarray | None = None
    subnests: np.ndarray | None = None
    subnest_rho: float | None = None
    spending: bool = False
    capacities: np.ndarray | None = None
    excess: np.ndarray | None = None
    fine: float = np.inf
    trading: bool = False
    credit_price: float = 0.0
    suppliers: np.ndarray | None = None
    supplier_costs: np.ndarray | float = 0.0
    wholesale: np.ndarray | float = 0.0
    dtype: type = np.float64

    def payoff(self, prices, firm):
        """The firm's objective at each row of `prices`, whether or not it may set them."""
        sold, own = self.quantities(prices), self.firms == firm
        margins = prices / (1 + self.rate) - self.unit_tax - self.costs - self.wholesale
        payoff = sold * margins @ self.stakes[firm, self.firms]
        if self.suppliers is not None:
            payoff += sold @ ((self.wholesale - self.supplier_costs) * (self.suppliers == firm))
        if self.excess is not None and self.trading:
            payoff -= self.credit_price * (sold @ (own * self.excess))
        elif self.excess is not None and self.fine < np.inf:
            payoff -= self.fine * np.maximum(sold @ (own * self.excess), 0)
        return np.nan_to_num(payoff, nan=-np.inf)

    def overrun(self, prices, firm):
        """By what part the firm exceeds its worst hard limit, at each row of `prices`."""
        sold, own, worst = self.quantities(prices), self.firms == firm, np.zeros(len(prices))
        if self.capacities is not None:
            worst = np.maximum(worst, (own * sold / self.capacities).max(axis=1) - 1)
        if self.excess is not None and self.fine == np.inf and not self.trading:
            net, gross = sold @ (own * self.excess), sold @ np.abs(own * self.excess)
            worst = np.maximum(worst, net / np.where(gross > 0, gross, 1))
        return worst

    def allowed_payoff(self, prices, firm):
        limited = self.capacities is not None or self.excess is not None
        broken = limited and self.overrun(prices, firm) > 0
        return np.where(broken, -np.inf, self.payoff(prices, firm))

    def quantities(self, prices):
        p, alpha = prices[:, None, :], self.alpha[:, None]
        if self.form == "income":
            with np.errstate(divide="ignore"):
                paid = alpha * np.log(np.maximum(1 - p / self.income[:, None], 0))
        else:
            paid = -alpha * (p if self.form == "linear" else np.log(p))
        utility = self.utility + paid
        for group in () if self.subnests is None else np.unique(self.nests * 2 + self.subnests):
            members = self.nests * 2 + self.subnests == group
            inner, outer = 1 - self.subnest_rho, 1 - self.rho[group // 2]
            scaled = utility[..., members] / inner
            inclusive = np.logaddexp.reduce(scaled, axis=2, keepdims=True)
            utility[..., members] = outer * scaled - (outer - inner) * inclusive.clip(-1e300)
        for nest, rho in enumerate(() if self.rho is None else self.rho):
            scaled = utility[..., self.nests == nest] / (1 - rho)
            inclusive = np.logaddexp.reduce(scaled, axis=2, keepdims=True)
            utility[..., self.nests == nest] = scaled - rho * inclusive.clip(-1e300)
        top = np.maximum(utility.max(axis=2, keepdims=True), max(self.outside, -1e300))
        odds = np.exp(utility - top)
        total = np.exp(self.outside - top) + odds.sum(axis=2, keepdims=True)
        shares = self.weights @ (odds / np.where(total > 0, total, 1))
        return shares / prices if self.spending else shares

    def best_gain(self, prices, firm, rng):
        """Grids along each price, random points, and a narrowing random search from the best."""
        own, even = (
            self.firms == firm,
            (self.costs + self.unit_tax + self.wholesale) * (1 + self.rate),
        )
        scale = np.abs(even).mean()

        def feasible(points):
            floor = np.maximum(self.low, 1e-12 * scale if self.form == "log" else -np.inf)
            return np.where(own, np.clip(points, floor, self.high), prices)

        markups = np.concatenate([np.geomspace(1e-4, 1e7, 400), -np.geomspace(1e-3, 10, 30)])
        lines = even + scale * markups[:, None]
        if self.form == "income":
            edges = np.outer(self.income, 1 - np.geomspace(1e-6, 0.3, 12)).ravel()
            lines = np.concatenate([lines, edges[:, None] + 0 * even])
        single = [np.where(mask, lines, prices) for mask in np.eye(PRODUCTS, dtype=bool)[own]]
        mixed = lines[rng.integers(len(lines), size=(600, PRODUCTS)), np.arange(PRODUCTS)]
        mixed = np.where(rng.random(mixed.shape) < 0.3, prices, mixed)
        groups = [feasible(points) for points in (*single, lines, mixed[:300], mixed[300:])]
        values = [self.allowed_payoff(points, firm) for points in groups]
        starts = [g[v.argmax()] for g, v in zip(groups, values, strict=True)]
        away = np.abs(groups[0] - prices).max(axis=1) > 0.5 * np.abs(prices - even)[own].max()
        starts += [groups[0][np.where(away, values[0], -np.inf).argmax()], feasible(prices)]
        best, radius = np.array(starts), np.full((len(starts), 1, 1), 0.3)
        for _ in range(45):
            shocks = rng.normal(size=(len(best), 16, PRODUCTS)) * (np.arange(16) > 0)[:, None]
            spread = radius * (np.abs(best - even) + 1e-4 * scale)[:, None]
            trials = feasible(best[:, None] + spread * shocks)
            winners = (
                self.allowed_payoff(trials.reshape(-1, PRODUCTS), firm)
                .reshape(len(best), -1)
                .argmax(1)
            )
            best = trials[np.arange(len(best)), winners]
            radius *= np.where(winners > 0, 0.9, 0.4)[:, None, None]
        (now,) = self.payoff(prices[None].astype(np.longdouble), firm)
        return float(self.allowed_payoff(best.astype(np.longdouble), firm).max() - now), float(now)

    def market(self):
        price = {"linear": jb.LinearPrice, "log": jb.LogPrice}.get(self.form)
        price = price(self.alpha) if price else jb.LogIncomePrice(self.alpha, self.income)
        standard = (
            None if self.excess is None else jb.Standard(self.excess, self.trading, self.fine)
        )
        market = jb.Market(
            jb.MixedLogit(
                self.utility,
                price,
                outside=self.outside,
                weights=self.weights,
                nests=self.nests,
                rho=self.rho,
                subnests=self.subnests,
                subnest_rho=self.subnest_rho,
                spending=self.spending,
            ),
            self.costs,
            self.firms,
            ownership=self.stakes[self.firms][:, self.firms]
            if np.triu(self.stakes, 1).any()
            else None,
            tax_rate=self.rate,
            unit_tax=self.unit_tax,
            min_prices=self.low,
            max_prices=self.high,
            capacities=self.capacities,
            standard=standard,
        )
        return jax.tree.map(lambda a: a.astype(self.dtype) if a.dtype == float else a, market)

    def in_float32(self):
        """The game whose numbers are those that float32 holds."""
        numbers = {k: v for k, v in vars(self).items() if np.asarray(v).dtype == float}
        rounded = {k: np.asarray(v, np.float32).astype(float)[()] for k, v in numbers.items()}
        return dataclasses.replace(self, **rounded, dtype=np.float32)


def generate(seed):
    """A market of three firms, and its kind of hazard."""
    rng = np.random.default_rng(seed)
    form, kind = FORMS[seed % 3], KINDS[seed // 3 % 5]
    firms = np.sort(np.concatenate([np.arange(3), rng.choice(3, PRODUCTS - 3, p=[0.7, 0.3, 0])]))
    costs, weights = rng.lognormal(0, 0.4, PRODUCTS), rng.dirichlet(np.full(DRAWS, 2.0))
    utility = rng.normal(rng.uniform(-1, 4), 1, PRODUCTS) + rng.normal(0, 1.5, (DRAWS, PRODUCTS))
    sensitivity, income = rng.lognormal(0.3, 0.5, DRAWS), rng.lognormal(2.2, 0.7, DRAWS)
    if kind == "narrow peaks":  # Some draws buy only below a sharp threshold.
        sensitivity[:3], thresholds = 10 ** rng.uniform(1, 2.5, 3), rng.uniform(1, 6, (3, 1))
        paid = thresholds if form == "linear" else np.log(thresholds) + 0.2
        utility[:3] += sensitivity[:3, None] * paid * (form != "income")
        sensitivity[:3] /= 1 if form != "income" else sensitivity[:3] * rng.uniform(3, 100, 3)
    elif kind != "plain":
        rarity = 10 ** rng.uniform(*((1, 5) if kind != "beaten by a hair" else (0.7, 2)))
        sensitivity[0], income[0] = sensitivity[0] / rarity, income[0] * rarity
        weights[0] *= 1 if kind == "tiny alpha" else 10 ** rng.uniform(-1, 0.7) / rarity
    alpha = {"linear": 0, "log": 1.0, "income": 0.2}[form] + sensitivity * (
        1 if form == "linear" else 2
    )
    if form == "income" and kind != "narrow peaks":
        alpha[0] = 3

    def sometimes(chance, values, otherwise):
        return np.where((rng.random() < chance) & (rng.random(PRODUCTS) < 0.5), values, otherwise)

    stakes = np.eye(3) + (seed // 15 % 4 == 0) * rng.uniform(-0.3, 0.6, (3, 3))
    low = sometimes(0.2, costs * rng.uniform(0.5, 3, PRODUCTS), -np.inf)
    high = np.maximum(low, sometimes(0.3, costs * rng.uniform(0.6, 4, PRODUCTS), np.inf))
    taxes = (sometimes(0.3, rng.uniform(-0.2, 0.5, PRODUCTS), 0) for _ in range(2))
    outside = rng.choice([0, -4, -np.inf], p=[0.8, 0.15, 0.05])
    demand = utility, alpha, income, weights, outside
    return Game(form, *demand, costs, firms, stakes, *taxes, low, high), kind


def generate_nested(seed):
    """Nested logit with one draw, in three nests whose ρ can be near 1."""
    rng, game = np.random.default_rng(seed), generate(3 * seed)[0]
    game.utility, game.alpha, game.weights = game.utility[:1], game.alpha[:1], np.ones(1)
    game.stakes, game.rate = np.eye(3), game.rate[game.firms]
    game.nests = rng.permutation([0, 1, 2, *rng.choice(3, PRODUCTS - 3, p=[0.7, 0.3, 0])])
    game.rho = 1 - 10 ** rng.uniform(-2, 0, 3)
    return game, NESTED[0]


def generate_mixed_nests(seed, subnests=False):
    """Random tastes in two nests, whose smallest groups have one ρ and mostly have rivals."""
    rng, game = np.random.default_rng(seed), generate(seed)[0]
    game.stakes, game.firms = np.eye(3), np.arange(PRODUCTS) % 3
    game.utility = game.utility.mean(1, keepdims=True) + (game.utility - game.utility.mean()) / 4
    game.costs = game.costs**0.3
    game.nests, rho = np.arange(PRODUCTS) // 3, rng.uniform(0, 0.8)
    game.rho = np.full(2, rho)
    if subnests:
        game.nests, game.subnests = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 1, 1, 0, 0])
        game.subnest_rho, game.rho = rho, rho * rng.uniform(0, 1, 2)
    return game, NESTED[1 + subnests]


def generate_feature(feature, seed, form=None, single=False):
    """A market with one of the `FEATURES`, in float32 if `single`. Limits are set so that most
    bind, and some cannot be met."""
    form = "log" if feature == "spending shares" else form or FORMS[seed % 3]
    rng, game = np.random.default_rng(seed), generate(3 * seed + FORMS.index(form))[0]
    if feature != "one draw" or seed % 2:
        game.stakes = np.eye(3)
    if feature == "one draw" or rng.random() < 0.3:
        game.utility, game.alpha, game.income = (
            np.repeat(a[-1:], DRAWS, axis=0) for a in (game.utility, game.alpha, game.income)
        )
    game.spending = feature == "spending shares"
    if feature == "capacities":
        sold = game.quantities(np.clip(2 * game.costs, game.low, game.high)[None])[0]
        limited = (rng.random(PRODUCTS) < 0.5) & (sold > 1e-20)
        game.capacities = np.where(limited, sold * rng.uniform(0.2, 1.5, PRODUCTS), np.inf)
    if feature in ("a standard", "a fine", "trading"):
        game.excess, game.trading = rng.normal(0, 1, PRODUCTS), feature == "trading"
        lasts = np.append(np.flatnonzero(np.diff(game.firms)), PRODUCTS - 1)
        game.excess[lasts] = np.where(rng.random(3) < 0.9, -1, 1) * np.abs(game.excess[lasts])
        if feature == "a fine" or (game.trading and rng.random() < 0.5):
            game.fine = 10 ** rng.uniform(-1.5, 3)
    if feature == "suppliers":  # The labels 0 and 1 are those of retailers too.
        game.suppliers, game.supplier_costs = rng.choice([0, 1, 7], PRODUCTS), game.costs / 2
        game.costs, game.outside = game.costs / 2, 0.0
    game = game.in_float32() if single else game
    return game, "float32" if single else feature


def solve_all(games, starts):
    solution = jax.device_get(
        jb.solve_batch(jb.stack(g.market() for g in games), starts, max_steps=300)
    )
    return solution.prices, solution.converged


def to_a_hair(games, prices, rng):
    """Bisect on the rich draw's weight, until the first firm barely gains by serving only it."""
    sides = np.array([[game.weights[0] / 100, game.weights[0] * 30] for game in games])
    for last in [False] * 22 + [True]:
        middle = sides[:, 1] if last else np.sqrt(sides.prod(axis=1))
        for game, weight in zip(games, middle, strict=True):
            game.weights[0] = weight
        found, _ = solve_all(games, prices)
        for t, game in enumerate(() if last else games):
            far = np.where(
                game.firms == 0, np.geomspace(3, 3000, 600)[:, None] * found[t], found[t]
            )
            values = game.payoff(np.vstack([np.minimum(far, game.high), found[t]]), 0)
            sides[t, int(values[:-1].max() > values[-1] * (1 + 10 ** rng.uniform(-8, -4)))] = (
                middle[t]
            )
    return found


def judge_prices(games, kinds, rng):
    """Prices on, near and off the equilibrium, and the verdict on them."""
    prices, converged = solve_all(games, None)
    fallback = [np.clip(2 * g.costs, g.low, g.high) for g in games]
    prices = np.where(converged[:, None], prices, fallback)
    if hairs := [t for t, kind in enumerate(kinds) if kind == KINDS[-1] and converged[t]]:
        prices[hairs] = to_a_hair([games[t] for t in hairs], prices[hairs], rng)
    plain = kinds[0] in (*KINDS, *NESTED)
    for t in np.flatnonzero(rng.random(len(games)) < (0.15 if plain else 0.5)):
        distance = 10 ** rng.uniform(-4 if plain else -9, -0.5)
        moved = prices[t] * (1 + distance * rng.uniform(-1, 1, PRODUCTS))
        prices[t] = np.clip(moved, games[t].low, games[t].high)
    batch, prices = jb.stack(game.market() for game in games), prices.astype(games[0].dtype)
    if games[0].trading:  # A deviating firm takes as given the price that the package reports.
        credits = np.asarray(first_order(batch, prices, None).effects.multipliers)
        for game, price in zip(games, credits[:, 0], strict=True):
            game.credit_price = float(price)
    return prices, jb.verify(batch, prices)


def judge_chains(games, rng):
    """The same under bargaining, where a solve that is cut short gives the other prices."""
    suppliers, costs = (
        np.array([getattr(g, k) for g in games]) for k in ("suppliers", "supplier_costs")
    )
    batch, steps = (
        jb.stack(game.market() for game in games),
        rng.choice([3, 8, 300, 300], len(games)),
    )
    solutions = [
        jb.solve_vertical(batch, suppliers, costs, retailer_power=0.6, max_steps=int(most))
        for most in (3, 8, 300)
    ]

    def chosen(*options):
        return np.array(options)[np.searchsorted([3, 8, 300], steps), np.arange(len(games))]

    prices = chosen(*(solution.prices for solution in solutions))
    for game, wholesale in zip(
        games, chosen(*(s.wholesale_prices for s in solutions)), strict=True
    ):
        game.wholesale = wholesale.astype(float)
    return prices, jax.tree.map(chosen, *(solution.verify() for solution in solutions))


def attack(seeds, generate=generate):
    """A record for each firm: its kind, its bound, the gain found, and the verdict."""
    rng, batches, records = np.random.default_rng(0), collections.defaultdict(list), []
    for game, kind in map(generate, seeds):
        batches[game.form, np.triu(game.stakes, 1).any()].append((game, kind))
    for batch in batches.values():
        games, kinds = zip(*batch, strict=True)
        chains = games[0].suppliers is not None
        prices, verdict = judge_chains(games, rng) if chains else judge_prices(games, kinds, rng)
        prices, verdict = prices.astype(float), jax.device_get(verdict)
        for t, firm in np.ndindex(len(games), 3):
            gain, profit = games[t].best_gain(prices[t], firm, rng)
            (overrun,) = games[t].overrun(prices[t][None], firm)
            ours = verdict.proved[t, firm], verdict.deviation_gain[t, firm]
            bound = float(verdict.gain_bound[t, firm])
            records.append((kinds[t], bound, gain, abs(profit), overrun, *ours))
    return np.rec.fromrecords(records, names="kind,bound,gain,profit,overrun,proved,found")


def false_proofs(firms):
    """The firms that gain more than their bound, or are proved though beaten or over a limit."""
    over = firms.overrun > np.where(firms.kind == "float32", 1e-5, 1e-8)
    return (firms.gain > firms.bound) | (firms.proved & (over | (firms.gain > 1e-6 * firms.profit)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    print_machine()
    seeds = range(options.first_seed, options.first_seed - options.firms // -3)
    parts = [attack(seeds), attack(seeds[::3], generate_nested)]
    for subnests in (False, True):
        parts.append(
            attack(
                seeds[: len(seeds) // 3], functools.partial(generate_mixed_nests, subnests=subnests)
            )
        )
    for feature in FEATURES:
        for single, count in ((False, len(seeds) // 10), (True, len(seeds) // 30)):
            parts.append(
                attack(seeds[:count], functools.partial(generate_feature, feature, single=single))
            )
    firms = np.concatenate(parts).view(np.recarray)
    print_header(
        "Kind",
        "Firms",
        "Finite bound",
        "Proved",
        "Beaten",
        "By under 0.01%",
        "Missed by `verify`",
        "False bounds or proofs",
    )
    for kind in (*KINDS, *NESTED, *FEATURES, "float32", "all"):
        some = firms[(firms.kind == kind) | (kind == "all")]
        beaten = some.gain > 1e-8 * some.profit
        counts = (
            np.isfinite(some.bound),
            some.proved,
            beaten,
            beaten & (some.gain < 1e-4 * some.profit),
            beaten & (some.found == 0),
        )
        print_row(kind, len(some), *map(np.sum, (*counts, false_proofs(some))))
    raise SystemExit(int(false_proofs(firms).any()))


if __name__ == "__main__":
    main()
