"""The BLP, Nevo and Petrin data that ship with PyBLP, at their published demand estimates."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

NAMES = ("blp", "nevo", "petrin")
_COST_TERMS = {
    "blp": "1 + log(hpwt) + air + log(mpg) + log(space) + trend",
    "petrin": "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)",
}


def import_pyblp() -> Any:
    """PyBLP, or an error that says how to install it."""
    try:
        import pyblp
    except ImportError as error:
        raise ImportError(
            "The BLP, Nevo and Petrin data ship with PyBLP, which is not installed. Install the "
            'pyblp extra with `pip install ".[pyblp]"` in a checkout, or run `pip install pyblp`.'
        ) from error
    return pyblp


@contextlib.contextmanager
def quiet_pyblp() -> Iterator[Any]:
    """PyBLP with its progress messages off."""
    pyblp = import_pyblp()
    verbose = pyblp.options.verbose
    pyblp.options.verbose = False
    try:
        yield pyblp
    finally:
        pyblp.options.verbose = verbose


def read_tables(name: str) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The product and agent tables of a data set, as dictionaries of columns."""
    if name not in NAMES:
        raise ValueError(f"name must be one of {NAMES}, got {name!r}.")
    data = import_pyblp().data

    def read(kind: str) -> dict[str, np.ndarray]:
        path = getattr(data, f"{name.upper()}_{kind}_LOCATION")
        table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
        return {column: table[column] for column in table.dtype.names or ()}

    return read("PRODUCTS"), read("AGENTS")


def specification(name: str) -> dict[str, Any]:
    """Formulas and nonlinear parameters of Berry et al. (1995), Nevo (2000) or Petrin (2002)."""
    if name == "blp":
        return {
            "linear": "1 + hpwt + air + mpd + space",
            "random": "1 + prices + hpwt + air + mpd + space",
            "demographics": "0 + I(1 / income)",
            "sigma": np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]),
            "pi": np.array([[0, -43.501, 0, 0, 0, 0]]).T,
        }
    if name == "nevo":
        return {
            "linear": "0 + prices",
            "absorb": "C(product_ids)",
            "random": "1 + prices + sugar + mushy",
            "demographics": "0 + income + income_squared + age + child",
            "sigma": np.diag([0.5581, 3.3125, -0.0058, 0.0934]),
            "pi": np.array(
                [
                    [2.292, 0, 1.2844, 0],
                    [588.33, -30.192, 0, 11.055],
                    [-0.385, 0, 0.0522, 0],
                    [0.7484, 0, -1.3534, 0],
                ]
            ),
        }
    traits = "hpwt + space + air + mpd + fwd + mi + sw + su + pv"
    pi = np.zeros((11, 4))
    pi[1, :3] = 7.52, 31.13, 34.49
    pi[7:, 3] = 0.57, 0.28, 0.31, 0.42
    return {
        "linear": f"1 + {traits} + pgnp + trend + trend2",
        "random": f"1 + I(-prices) + {traits}",
        "demographics": (
            "0 + I(low / income) + I(mid / income) + I(high / income) + I(log(fs) * fv)"
        ),
        "sigma": np.diag([3.23, 0, 4.43, 0.46, 0.01, 2.58, 4.42, 0, 0, 0, 0]),
        "pi": pi,
    }


def estimation(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `Specification` and of `estimate` for the model in PyBLP's tutorial.

    Petrin's also needs a `Survey` of `petrin_survey()`.
    """
    model = specification(name)
    options = {"sigma": model.pop("sigma"), "pi": model.pop("pi")}
    if name != "nevo":
        model |= {"supply": _COST_TERMS[name], "costs_type": "log"}
        options |= {"clusters": "clustering_ids", "initial_update": True}
        if name == "blp":
            options["costs_bounds"] = (0.001, None)
        return model, options
    pi = [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
    sigma = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
    return model, {"sigma": sigma, "pi": np.array(pi), "steps": 1}


def petrin_survey() -> tuple[int, dict[Any, float]]:
    """The size of Petrin's sample from the Consumer Expenditure Survey, and its ten means."""
    with open(import_pyblp().data.PETRIN_VALUES_LOCATION, encoding="utf-8") as file:
        rows = re.findall(r"E\[(\w+) \| (\w+)\],(.+)", file.read())
    households = 29125
    return households, {(v.replace("new", "inside"), given): float(mean) for v, given, mean in rows}


def pyblp_problem(name: str) -> Any:
    """The `pyblp.Problem` of a data set."""
    products, agents = read_tables(name)
    model = specification(name)
    with quiet_pyblp() as pyblp:
        formulations = (
            pyblp.Formulation(model["linear"], absorb=model.get("absorb")),
            pyblp.Formulation(model["random"]),
        )
        demographics = pyblp.Formulation(model["demographics"])
        return pyblp.Problem(formulations, products, demographics, agents)


def pyblp_results(name: str) -> Any:
    """PyBLP's results at the published nonlinear parameters, with the linear ones estimated."""
    problem = pyblp_problem(name)
    model = specification(name)
    with quiet_pyblp() as pyblp:
        return problem.solve(
            model["sigma"],
            model["pi"],
            method="1s",
            optimization=pyblp.Optimization("return"),
            # Rounding keeps Petrin's share inversion from reaching PyBLP's default of 1e-14.
            iteration=pyblp.Iteration("squarem", {"atol": 1e-12}),
            check_optimality="gradient",
        )


def largest_merger(firms: np.ndarray, shares: Any) -> tuple[Any, Any, np.ndarray]:
    """The two firms with the largest shares over all rows, and the labels once they have merged."""
    names, codes = np.unique(firms, return_inverse=True)
    buyer, target = names[np.argsort(-np.bincount(codes, np.asarray(shares)))[:2]]
    return buyer, target, np.where(firms == target, buyer, firms)
