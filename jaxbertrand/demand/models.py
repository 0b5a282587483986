"""The demand models of the paper's examples. Each is differentiable in all of its arguments.

`characteristics` is (J, K), and `quality` adds a mean utility to each product. `draws` has K + 2
columns: one for each characteristic, then one for price or income, then one for the outside good.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.draws import Draws
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import AbstractPriceUtility, LinearPrice, LogIncomePrice
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment, is_pandas

__all__ = ["blp_1995", "blp_2004", "boyd_mellman", "nevo", "petrin"]


def boyd_mellman(
    characteristics: ArrayLike,
    draws: Draws,
    *,
    log_alpha: ArrayLike,
    log_alpha_sd: ArrayLike,
    log_beta: ArrayLike,
    log_beta_sd: ArrayLike,
    signs: ArrayLike = 1.0,
    quality: ArrayLike = 0.0,
) -> MixedLogit:
    """Boyd and Mellman (1980): −α p + β·x with lognormal α and ±β, and no outside good.

    The parameters are the means and deviations of the logs. `draws` needs only K + 1 columns.

    Args:
        log_beta: the mean of the log of each taste's size.
        signs: 1 or −1 for each taste.

    Examples:
        >>> draws = jb.draws.gauss_hermite(3, 3)
        >>> values = dict(log_alpha=0, log_alpha_sd=0.3, log_beta=0, log_beta_sd=0.5)
        >>> print(jb.models.boyd_mellman([[1], [2]], draws, **values).shape)
        (27, 2)
    """
    shared = _SharedArguments(characteristics, draws, quality, extra=1)
    signs = shared.vector("signs", signs)
    tastes = signs * jnp.exp(shared.normal("log_beta", log_beta, log_beta_sd))
    alpha = jnp.exp(log_alpha + log_alpha_sd * shared.price_node)
    return shared.demand(tastes, LinearPrice(alpha), -np.inf)


def blp_1995(
    characteristics: ArrayLike,
    draws: Draws,
    *,
    alpha: ArrayLike,
    beta: ArrayLike,
    beta_sd: ArrayLike,
    log_income: ArrayLike,
    log_income_sd: ArrayLike,
    outside: ArrayLike = 0.0,
    outside_sd: ArrayLike = 0.0,
    quality: ArrayLike = 0.0,
) -> MixedLogit:
    """Berry, Levinsohn and Pakes (1995): α log(y − p) + β·x, with lognormal income and normal β.

    Args:
        alpha: the coefficient on log(income − price).
        beta: the mean taste for each characteristic.
        outside: the mean utility of not buying.

    Examples:
        >>> draws = jb.draws.gauss_hermite(3, 3)
        >>> values = dict(alpha=9, beta=1, beta_sd=0.5, log_income=3, log_income_sd=0.4)
        >>> print(jb.models.blp_1995([[1], [2]], draws, **values).shape)
        (27, 2)
    """
    shared = _SharedArguments(characteristics, draws, quality)
    price = LogIncomePrice(alpha, jnp.exp(log_income + log_income_sd * shared.price_node))
    return shared.demand(
        shared.normal("beta", beta, beta_sd), price, outside + outside_sd * shared.outside_node
    )


def petrin(
    characteristics: ArrayLike,
    draws: Draws,
    *,
    alphas: ArrayLike,
    thresholds: ArrayLike,
    beta: ArrayLike,
    beta_sd: ArrayLike,
    income: ArrayLike,
    demographics: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    outside: ArrayLike = 0.0,
    outside_sd: ArrayLike = 0.0,
    quality: ArrayLike = 0.0,
) -> MixedLogit:
    """Petrin (2002): α(y) log(y − p) + β·x, where α steps through `alphas` at income `thresholds`.

    `income` is (S,). `demographics` (S, D) shift the tastes through `pi` (K, D).

    Args:
        alphas: α for each band of income.
        thresholds: the incomes at which the bands meet.
        beta: the mean taste for each characteristic.
        demographics: (S, D), if there are any.
        pi: the effect of each demographic on each taste.
        outside: the mean utility of not buying.

    Examples:
        >>> draws = jb.draws.gauss_hermite(3, 3)
        >>> values = dict(alphas=[4, 9], thresholds=[20], beta=1, beta_sd=0.5, income=[30] * 27)
        >>> print(jb.models.petrin([[1], [2]], draws, **values).shape)
        (27, 2)
    """
    shared = _SharedArguments(characteristics, draws, quality)
    aligned_income = shared.align("income", income, "S")
    if is_pandas(aligned_income):
        income = np.asarray(aligned_income)
    steps = jnp.asarray(alphas)
    edges = jnp.asarray(thresholds)
    inputs.check_shape("alphas", steps, "one more than there are thresholds", (edges.size + 1,))
    inputs.check_values("thresholds", edges, lambda t: t == np.sort(t), "rising thresholds")
    price = LogIncomePrice(
        steps[jnp.searchsorted(edges, jnp.asarray(income), side="right")], income
    )
    tastes = shared.normal("beta", beta, beta_sd) + shared.observed(demographics, pi, shared.count)
    return shared.demand(tastes, price, outside + outside_sd * shared.outside_node)


def nevo(
    characteristics: ArrayLike,
    draws: Draws,
    *,
    alpha: ArrayLike,
    beta: ArrayLike,
    sigma: ArrayLike,
    demographics: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    quality: ArrayLike = 0.0,
) -> MixedLogit:
    """Nevo (2000): (β, α, outside) = (beta, alpha, 0) + Π d + Σ ν, with utility −α p + β·x.

    `sigma` is (K + 2, K + 2) or its diagonal, `demographics` (S, D) and `pi` (K + 2, D). Some draws
    may get a negative α.

    Args:
        alpha: the mean of α.
        beta: the mean taste for each characteristic.
        sigma: (K + 2, K + 2) or its diagonal: the root of the covariance of tastes.
        demographics: (S, D), if there are any.
        pi: the effect of each demographic on each taste.

    Examples:
        >>> draws = jb.draws.gauss_hermite(3, 3)
        >>> demand = jb.models.nevo([[1], [2]], draws, alpha=2, beta=1, sigma=[1, 0.2, 0])
        >>> print(demand.shape)
        (27, 2)
    """
    shared = _SharedArguments(characteristics, draws, quality)
    tastes, index, outside = shared.correlated(beta, sigma, demographics, pi)
    return shared.demand(tastes, LinearPrice(alpha + index), outside)


def blp_2004(
    characteristics: ArrayLike,
    draws: Draws,
    *,
    alpha: ArrayLike,
    beta: ArrayLike,
    sigma: ArrayLike,
    demographics: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    quality: ArrayLike = 0.0,
) -> MixedLogit:
    """Berry, Levinsohn and Pakes (2004): as `nevo`, with α = exp(−(alpha + Π d + Σ ν)).

    Args:
        alpha: minus the mean of log α.
        beta: the mean taste for each characteristic.
        sigma: (K + 2, K + 2) or its diagonal: the root of the covariance of tastes.
        demographics: (S, D), if there are any.
        pi: the effect of each demographic on each taste.

    Examples:
        >>> draws = jb.draws.gauss_hermite(3, 3)
        >>> demand = jb.models.blp_2004([[1], [2]], draws, alpha=0, beta=1, sigma=[1, 0.2, 0])
        >>> print(demand.shape)
        (27, 2)
    """
    shared = _SharedArguments(characteristics, draws, quality)
    tastes, index, outside = shared.correlated(beta, sigma, demographics, pi)
    return shared.demand(tastes, LinearPrice(jnp.exp(-(alpha + index))), outside)


class _SharedArguments:
    """The checked arguments that all models share.

    `count` is the number of characteristics, and the draws need `extra` columns beyond those.
    """

    def __init__(self, characteristics: Any, draws: Draws, quality: Any, extra: int = 2) -> None:
        self.align = Alignment()
        characteristics = self.align("characteristics", characteristics, "JK")
        quality = self.align("quality", quality, "J")
        self.characteristics = inputs.numbers("characteristics", characteristics)
        if self.characteristics.ndim != 2:
            raise ValueError(
                f"characteristics has shape {self.characteristics.shape}; expected (J, K)."
            )
        products, self.count = self.characteristics.shape
        self.dtype = inputs.float_dtype(self.characteristics, draws.nodes)
        shapes = [(len(draws.weights), self.count + columns) for columns in (extra, 2)]
        inputs.check_shape(
            "draws.nodes", draws.nodes, f"{extra} more columns than characteristics", *shapes
        )
        self.draws = draws
        self.price_node = draws.nodes[:, self.count]
        self.outside_node = draws.nodes[:, -1]
        self.quality = inputs.spread(
            "quality", quality, "one for each product", (products,), self.dtype
        )

    def vector(self, name: str, value: Any) -> Float[Array, "1 K"]:
        meaning = "one for each characteristic"
        value = self.align(name, value, "K")
        return inputs.spread(name, value, meaning, (self.count,), self.dtype)[None]

    def normal(self, name: str, mean: Any, deviation: Any) -> Float[Array, "S K"]:
        return (
            self.vector(name, mean)
            + self.vector(f"{name}_sd", deviation) * self.draws.nodes[:, : self.count]
        )

    def observed(self, demographics: Any, pi: Any, rows: int) -> Any:
        """Π d for each draw, or 0 if there are no demographics."""
        if demographics is None and pi is None:
            return 0
        demographics = self.align("demographics", demographics, "SD")
        pi = self.align("pi", pi, "KD" if rows == self.count else "RD")
        traits = inputs.numbers("demographics", demographics)
        effects = inputs.numbers("pi", pi)
        inputs.check_shape(
            "demographics",
            traits,
            "draws by demographics",
            (len(self.draws.weights), *traits.shape[-1:]),
        )
        inputs.check_shape("pi", effects, "tastes by demographics", (rows, traits.shape[1]))
        return dot(traits, effects.T)

    def correlated(
        self, beta: Any, sigma: Any, demographics: Any, pi: Any
    ) -> tuple[Float[Array, "S K"], Float[Array, " S"], Float[Array, " S"]]:
        """Each draw's tastes, and Π d + Σ ν for its price coefficient and its outside good."""
        sigma = self.align("sigma", sigma, "RR")
        size = self.count + 2
        root = inputs.numbers("sigma", sigma, self.dtype)
        inputs.check_shape(
            "sigma", root, "characteristics, price and outside good", (size,), (size, size)
        )
        root = jnp.diag(root) if root.ndim == 1 else root
        deviations = dot(self.draws.nodes, root.T) + self.observed(demographics, pi, size)
        tastes = self.vector("beta", beta) + deviations[:, :-2]
        return tastes, deviations[:, -2], deviations[:, -1]

    def demand(self, tastes: Array, price: AbstractPriceUtility, outside: Any) -> MixedLogit:
        utility = FactoredUtility(self.quality, tastes, self.characteristics)
        self.align.keep_in(utility)
        return MixedLogit(utility, price, outside=outside, weights=self.draws.weights)
