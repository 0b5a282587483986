"""What a first call compiles, with the compiler's optimisations on as users have them."""

import json
import pickle
import time
import zlib

import jax
import pytest

import jaxbertrand as jb
from jaxbertrand.backend import compiling
from jaxbertrand.solvers import attempts
from jaxbertrand.support import progress
from tests.helpers import COSTS, InJax, base, close, real, run_python

COUNTING = """
import json, pathlib, pickle, sys
import jax, numpy as np, pandas as pd
import jaxbertrand as jb

jb.configure(cache=False)
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and compiled.append(about["fun_name"])
)
{job}
dumps = pathlib.Path(sys.argv[1]).glob("*after_optimizations.txt")
fusions = sum(path.read_text().count(" fusion(") for path in dumps)
print(json.dumps([compiled, fusions, report.products["price_after"].tolist()]))
"""
FROM_PYBLP = """
results, firms = pickle.loads(pathlib.Path(sys.argv[1], "job").read_bytes())
panel = jb.from_pyblp(results)
report = jb.compare(panel, panel.replace(firms=firms), verify=False)
str(report)
"""
FROM_TABLES = """
from tests.specification.test_from_tables import build
panel = build(tax_rate=0.1)
merged = panel.replace(firms={"B": "C"}, costs=np.asarray(panel.costs) * 0.9)
report = jb.compare(panel, merged, verify=False)
"""


def counted(job, folder):
    result = run_python(
        "-c", COUNTING.format(job=job), str(folder), XLA_FLAGS=f"--xla_dump_to={folder}"
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.slow
def test_a_merger_on_real_data_takes_three_programs_and_matches_pyblp(tmp_path):
    results, _, firms = real("blp")
    (tmp_path / "job").write_bytes(pickle.dumps((results, firms)))
    programs, fusions, prices = counted(FROM_PYBLP, tmp_path)
    close(
        prices, results.compute_prices(firm_ids=firms, costs=results.compute_costs()).ravel(), 1e-6
    )
    assert len(programs) == 3, programs
    assert 0 < fusions <= (90 if jb.which_kernel().name == "native" else 160)


@pytest.mark.slow
def test_tables_add_only_the_share_inversion(tmp_path):
    programs, fusions, _ = counted(FROM_TABLES, tmp_path)
    assert len(programs) == 4, programs
    assert 0 < fusions <= (140 if jb.which_kernel().name == "native" else 240)


def test_the_rescue_is_compiled_only_when_needed_and_jit_gives_the_same(monkeypatch):
    calls, program = [], attempts._solve
    monkeypatch.setattr(
        attempts, "_solve", lambda *a, **k: calls.append(k["complete"]) or program(*a, **k)
    )
    ordinary, creeping = base(), base(outside=-5000.0, firms=[0, 0, 0])
    eager = [jb.solve(market, COSTS, solver=InJax()) for market in (ordinary, creeping)]
    assert calls == [False, False, True] and [int(s.attempts) for s in eager] == [1, 2]
    traced = jax.jit(jb.solve)
    for market, expected in zip((ordinary, creeping), eager, strict=True):
        solution = traced(market, COSTS)
        assert solution.steps == expected.steps and not solution.restarted
        close(solution.prices, expected.prices, 1e-12)


def test_an_option_that_the_compiler_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_of_the_future", True)
    assert compiling.program(lambda x: 2 * x)(1.0) == 2
    assert "xla_cpu_of_the_future" not in compiling._CPU_OPTIONS


CACHED = """
import sys, jax
import jaxbertrand as jb
jb.configure(sys.argv[1])
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))
market = jb.Market(jb.MixedLogit([[1]], jb.LinearPrice(1)), [0], [0], min_prices=2)
prices = jb.solve(market).prices
print(prices.dtype, prices.tolist()[0], not any(misses))
"""


@pytest.mark.slow
def test_the_cache_is_private_and_survives_damage(tmp_path):
    def run(folder):
        result = run_python("-W", "error::UserWarning", "-c", CACHED, str(folder))
        assert result.returncode == 0, result.stderr
        return result.stdout.split()

    tmp_path.chmod(0o777)
    (tmp_path / "notes.txt").write_text("mine")
    assert run(tmp_path) == ["float64", "2.0", "False"]
    (entry,) = tmp_path.glob("*/*solve*-cache")
    assert entry.parent.stat().st_mode & 0o077 == 0 and tmp_path.stat().st_mode & 0o777 == 0o777
    entry.write_bytes(entry.read_bytes()[:100])
    assert [run(tmp_path)[1:] for _ in range(2)] == [["2.0", "False"], ["2.0", "True"]]


def test_the_cache_is_bounded_and_harmless_when_it_cannot_be_written(tmp_path):
    program = f"""
import errno, pathlib, warnings, jax, numpy as np
import jaxbertrand as jb
from jaxbertrand.backend import settings
folder = pathlib.Path({str(tmp_path)!r})
settings.CACHE_BYTES = 10_000
jb.configure(folder)
for n in range(1, 12):
    jax.jit(lambda x: np.sin(n) * x)(np.ones(n))
jb.configure(folder)
assert 0 < sum(path.stat().st_size for path in folder.glob("*/*-cache")) <= 10_000
with warnings.catch_warnings(record=True) as caught:
    jb.configure(next(folder.glob("*/.checked")) / "below a file")
assert "will not be kept" in str(caught[0].message)
for code in (errno.ENOSPC, errno.EROFS):
    def refuse(*arguments):
        raise OSError(code, "refused")
    pathlib.Path.write_bytes = pathlib.Path.touch = refuse
    warnings.simplefilter("error")
    jb.configure(folder)
    assert jax.jit(lambda x: x + code)(1) == 1 + code
"""
    result = run_python("-c", program)
    assert result.returncode == 0, result.stderr
    with pytest.raises(TypeError, match="cache must be"):
        jb.configure(cache=None)


def test_the_cache_leaves_other_entries_alone_and_never_scans_or_waits(tmp_path):
    theirs = [tmp_path / f"jit_f-{n:064x}-cache" for n in range(50)]
    for entry in theirs:
        entry.write_text("from JAX's own cache")
    (ours := tmp_path / "jaxbertrand-programs").mkdir()
    for n in range(10_000):
        (ours / f"jit_g-{n:064x}-cache").write_bytes(zlib.compress(b"a program"))
    program = f"""
import sys, jax
import jaxbertrand as jb
jb.configure({str(tmp_path)!r})
seen = []
sys.addaudithook(lambda event, given: seen.append((event, str(given))))
assert jax.jit(lambda x: x + 1)(1) == 2
here = [(event, given) for event, given in seen if "jaxbertrand-programs" in given]
assert 0 < len(here) < 20 and not any("dir" in e and "mk" not in e or "lock" in g for e, g in here)
"""
    result = run_python("-c", program)
    assert result.returncode == 0, result.stderr
    assert all(entry.read_text() == "from JAX's own cache" for entry in theirs)
    assert len(list(ours.glob("*-cache"))) <= 4010


def test_a_long_wait_shows_its_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    with progress.waiting("brief"):
        pass
    monkeypatch.setattr(progress, "PATIENCE", 0.05)
    shown = ""
    with progress.waiting("Comparing"), progress.waiting("baseline"):
        for _ in range(200):
            if "Comparing: baseline" in (shown := shown + capsys.readouterr().err):
                break
            time.sleep(0.05)
    assert "Comparing: baseline" in shown and "brief" not in shown
