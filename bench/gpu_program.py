"""What XLA's GPU compiler makes of our programs. It needs the `gpu-compiler` extra, and no GPU.

Nothing is run, so there are no times here: only launches, scatters and planned memory.
"""

import argparse
import dataclasses
import json
import math
import os
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxbertrand as jb
from bench.timing import print_header, print_row
from jaxbertrand.demand.nests import Nests
from jaxbertrand.solvers.monte_carlo import replications_at_once

TARGET = """gpu_device_info {{ threads_per_block_limit: 1024 threads_per_warp: 32
  shared_memory_per_block: 49152 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  fpus_per_core: 64 {} }}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "{}"
"""
CARDS = {
    "A100": """shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
        threads_per_core_limit: 2048 core_count: 108 memory_bandwidth: 2039000000000
        l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85000000000
        cuda_compute_capability { major: 8 }""",
    "T4": """shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
        threads_per_core_limit: 1024 core_count: 40 memory_bandwidth: 320000000000
        l2_cache_size: 4194304 clock_rate_ghz: 1.59 device_memory_size: 16000000000
        cuda_compute_capability { major: 7 minor: 5 }""",
}
WORKLOADS = {"4,000 × 900": ((), 4000, 900, 30), "1,000 of 200 × 25": ((1000,), 200, 25, 5)}
INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
NO_LAUNCH = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}
WAITS = {"while", "conditional"}


def compile_for(card, function, *shapes):
    target = TARGET.format(CARDS[card], card)
    topology = topologies.get_topology_desc(
        card.lower(), "cuda", target_config=target, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    placed = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes
    )
    return jax.jit(function).lower(*placed).compile()


def shapes_of(batch, draws, products, firms, dtype="float64", **demand):
    """A market, or a batch of them, with shapes in place of arrays."""

    def build(utility, alpha):
        people = jb.MixedLogit(utility, jb.LinearPrice(alpha), **demand)
        return jb.Market(people, utility[0], np.arange(products) % firms)

    arrays = (
        jax.ShapeDtypeStruct((*batch, *shape), dtype) for shape in ((draws, products), (draws,))
    )
    return jax.eval_shape(jax.vmap(build) if batch else build, *arrays)


def size_in_bytes(shape):
    """Of a shape as XLA prints it, which may be a tuple."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in arrays
    )


@dataclasses.dataclass
class Program:
    """The text of an optimised program."""

    text: str

    def instructions(self, name):
        body = re.search(
            rf"^(?:ENTRY )?%{re.escape(name)} .*?^}}", self.text, re.MULTILINE | re.DOTALL
        )
        return INSTRUCTION.findall(body[0])

    @property
    def entry(self):
        return re.search(r"^ENTRY %(\S+)", self.text, re.MULTILINE)[1]

    def loops(self, *parts):
        """The condition and the body of each loop that these computations run themselves."""
        return [
            re.findall(r"(?:condition|body)=%([\w.-]+)", rest)
            for part in parts
            for _, _, kind, rest in self.instructions(part)
            if kind == "while"
        ]

    def launches(self, *parts):
        """The kind of each launch in these computations, and the bytes that they all move."""
        kinds, moved = [], 0
        for part in parts:
            sizes = {name: size_in_bytes(shape) for name, shape, *_ in self.instructions(part)}
            for name, shape, kind, rest in self.instructions(part):
                if kind in NO_LAUNCH:
                    continue
                kinds.append(kind)
                if kind in WAITS:
                    continue
                # The second result of a library call is its workspace.
                written = (
                    size_in_bytes(shape.split("}")[0]) if kind == "custom-call" else sizes[name]
                )
                operands = set(re.findall(r"%([\w.-]+)", rest.split(")")[0]))
                moved += written + sum(sizes[operand] for operand in operands)
        return kinds, moved

    def nested_loops(self, *parts):
        for loop in self.loops(*parts):
            yield loop
            yield from self.nested_loops(*loop)

    def float_scatters(self):
        return sum(
            kind == "scatter" and bool(re.search(r"\bf\d+\[", shape))
            for _, shape, kind, _ in INSTRUCTION.findall(self.text)
        )


def solve(market):
    return (jb.solve if market.costs.ndim == 1 else jb.solve_batch)(market)


def gradient(market):
    return jax.grad(lambda m: solve(m).prices.mean(), allow_int=True)(market).demand.utility


def count_step(card, workload, dtype, with_gradient=True):
    market = shapes_of(*WORKLOADS[workload], dtype)
    compiled = compile_for(card, solve, market)
    program, cells = (
        Program(compiled.as_text()),
        math.prod(market.demand.shape) * market.costs.dtype.itemsize,
    )
    kinds, moved = program.launches(*program.loops(program.entry)[0])
    scatters = program.float_scatters()
    if with_gradient:
        scatters += Program(compile_for(card, gradient, market).as_text()).float_scatters()
    return {
        "Card": card,
        "Workload": workload,
        "Precision": dtype,
        "Launches": len(kinds),
        "Loops and branches": sum(kind in WAITS for kind in kinds),
        "Float scatters": scatters,
        "Temporaries, S×J": compiled.memory_analysis().temp_size_in_bytes / cells,
        "Bytes moved, over one read": moved / cells,
    }


def inversion_gradient(markets):
    def total(demand):
        return jb.invert_shares(demand, markets.costs, markets.min_prices).mean_utilities.sum()

    return jax.grad(total)(markets.demand).utility


def bootstrap(markets):
    def mean_price(scale):
        price = jb.LinearPrice(scale * markets.demand.price.alpha)
        return solve(eqx.tree_at(lambda m: m.demand.price, markets, price)).prices.mean()

    return jb.bootstrap(mean_price, 1.0, [[0.01]], jax.random.key(0), draws=63)


def income_welfare(markets):
    alpha = markets.demand.price.alpha
    markets = eqx.tree_at(lambda m: m.demand.price, markets, jb.LogIncomePrice(alpha, alpha))
    return jb.compensating_variation(markets, markets.costs, markets, markets.min_prices)


def costly_gradient(markets):
    alpha = markets.demand.price.alpha
    nests = Nests(markets.owners.index, jnp.full((len(alpha), 5), 0.3))
    changes = jb.LogIncomePrice(alpha, alpha), nests
    return gradient(
        eqx.tree_at(
            lambda m: (m.demand.price, m.demand.nests),
            markets,
            changes,
            is_leaf=lambda x: x is None,
        )
    )


def estimation(markets):
    """Demand with two random coefficients and supply, on tables of the markets' size."""
    (count, draws, products), random = markets.demand.shape, np.random.default_rng(0)
    rows = np.arange(count * products)
    table = {"market_ids": rows // products, "firm_ids": rows % 5}
    table |= {name: random.uniform(1, 2, rows.size) for name in ("prices", "x", "w")}
    table |= {"shares": random.uniform(0.1, 0.9, rows.size) / products}
    table |= {
        f"{side}_instruments": random.normal(size=(rows.size, 4)) for side in ("demand", "supply")
    }
    agents = {"nodes": random.normal(size=(draws, 2))}
    terms = {"linear": "1 + prices + x", "random": "0 + prices + x", "supply": "1 + w"}
    model = jb.Specification(table, agents, **terms).replace(prices=markets.costs.ravel())
    found = jb.estimate(model, [0.1, 0.5], beta={"prices": -2.0})
    return found.beta, found.beta_se


def count_parts(card):
    """The loops of a nested solve, of a gradient and of `estimate`, in float64."""

    def row(name, program, parts, market):
        kinds, moved = program.launches(*parts)
        return {
            "Card": card,
            "Part": name,
            "Launches": len(kinds),
            "Loops and branches": sum(kind in WAITS for kind in kinds),
            "Float scatters": program.float_scatters(),
            "Bytes moved, over one read": moved / (8 * math.prod(market.demand.shape)),
        }

    for workload, shape in WORKLOADS.items():
        nested = shapes_of(*shape, nests=np.arange(shape[2]) // 2 % 4, rho=0.5)
        program = Program(compile_for(card, solve, nested).as_text())
        yield row(
            f"A step in four nests: {workload}", program, program.loops(program.entry)[0], nested
        )
        market = shapes_of(*shape)
        program = Program(compile_for(card, gradient, market).as_text())
        yield row(
            f"A step of the adjoint: {workload}", program, program.loops(program.entry)[-1], market
        )
        yield row(f"The rest of the gradient: {workload}", program, [program.entry], market)

    markets = shapes_of((100,), 1000, 25, 5)
    program = Program(compile_for(card, estimation, markets).as_text())
    search = max(
        program.nested_loops(program.entry), key=lambda loop: len(program.launches(*loop)[0])
    )
    yield row("An evaluation of `estimate`, beside its loops", program, search, markets)
    for k, loop in enumerate(program.nested_loops(*search), 1):
        yield row(f"A step of its loop {k}", program, loop, markets)


def replication(markets):
    """Twenty estimates, at as many at once as `replicate` would take."""

    def study(key):
        noise = 1 + jax.random.uniform(key, markets.costs.shape) / 100
        return estimation(eqx.tree_at(lambda m: m.costs, markets, noise * markets.costs))

    keys = jax.random.split(jax.random.key(0), 20)
    return jax.lax.map(study, keys, batch_size=replications_at_once(study, keys[0]))


PATHS = {
    "solve": solve,
    "gradient": gradient,
    "gradient, with incomes and nests": costly_gradient,
    "gradient of inversion": inversion_gradient,
    "verify": lambda markets: jb.verify(markets, markets.costs).deviation_gain,
    "compensating variation": income_welfare,
    "bootstrap": bootstrap,
    "estimation": estimation,
    "replications of an estimate": replication,
}


def count_memory(card, path):
    shape = ((100,), 1000, 25, 5) if PATHS[path] is replication else ((1600,), 1000, 40, 5)
    markets = shapes_of(*shape)
    plan = compile_for(card, PATHS[path], markets).memory_analysis()
    given = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(markets))
    return {
        "Card": card,
        "Path": path,
        "Input, GiB": given / 2**30,
        "Temporaries, GiB": plan.temp_size_in_bytes / 2**30,
    }


def set_up():
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # Tuning would run on the device.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["step", "parts", "memory"])
    parser.add_argument("--cards", nargs="+", default=list(CARDS), choices=CARDS)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    set_up()
    cases = [
        (card, workload, dtype)
        for card in options.cards
        for workload in WORKLOADS
        for dtype in ("float64", "float32")
    ]
    tables = {
        "step": (count_step(*case) for case in cases),
        "parts": count_parts(options.cards[0]),
        "memory": (count_memory(options.cards[0], path) for path in PATHS),
    }
    for part in options.parts:
        for k, row in enumerate(tables[part]):
            if options.json:
                print(json.dumps(row))
                continue
            if k == 0:
                print_header(*row)
            print_row(*row.values())


if __name__ == "__main__":
    main()
