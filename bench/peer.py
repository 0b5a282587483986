"""Our arguments for estimation, restated for PyBLP."""

import numpy as np

from jaxbertrand.examples import datasets

RATIO = lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]


def formulations(pyblp, model):
    """Those of the products, and that of the agents."""
    absorbed = model.get("absorb", ())
    if isinstance(absorbed, str):
        absorbed = [absorbed.removeprefix("C(").removesuffix(")")]
    absorb = " + ".join(f"C({name})" for name in absorbed) or None
    linear = pyblp.Formulation(model["linear"], absorb=absorb)
    random, supply, demographics = (
        pyblp.Formulation(model[name]) if name in model else None
        for name in ("random", "supply", "demographics")
    )
    return (linear, random, supply), demographics


def solve(products, agents, model, options, optimiser=None, surveys=()):
    """PyBLP's results for the arguments of `Specification` and of `estimate`."""
    with datasets.quiet_pyblp() as pyblp:
        of_products, of_agents = formulations(pyblp, model)
        shared = {
            k: model[k]
            for k in ("rc_types", "costs_type", "epsilon_scale", "add_exogenous")
            if k in model
        }
        problem = pyblp.Problem(of_products, products, of_agents, agents, **shared)
        moments = [m for survey in surveys for m in micro_moments(pyblp, products, agents, *survey)]
        return solve_problem(pyblp, problem, options | {"micro_moments": moments}, optimiser)


def solve_problem(pyblp, problem, options, optimiser=None):
    """Like ours, it starts each inversion where the last ended, and computes no Hessian."""
    options = dict(options)
    kind = "clustered" if options.pop("clusters", None) else "robust"
    return problem.solve(
        method=f"{options.pop('steps', 2)}s",
        W_type=kind,
        se_type=kind,
        optimization=optimiser and pyblp.Optimization(*optimiser),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-13}),
        delta_behavior="last",
        check_optimality="gradient",
        **options,
    )


def micro_moments(pyblp, products, agents, observations, means):
    """For means in which each side is one column, or `inside`."""
    survey = pyblp.MicroDataset(
        "survey", observations, lambda t, p, a: np.ones((a.size, 1 + p.size))
    )
    buyers, goods = (
        dict(list(t.groupby("market_ids"))) for t in (agents, products.assign(inside=1))
    )

    def part(*names):
        def values(t, *_):
            cells = np.ones((len(buyers[t]), 1 + len(goods[t])))
            for name in names:
                of_agents = name in agents
                cells *= buyers[t][[name]].to_numpy() if of_agents else np.r_[0, goods[t][name]]
            return cells

        return pyblp.MicroPart(" * ".join(names), survey, values)

    conditions = {given: part(given) for _, given in means}
    return [
        pyblp.MicroMoment(str(key), mean, [part(*key), conditions[key[1]]], *RATIO)
        for key, mean in means.items()
    ]
