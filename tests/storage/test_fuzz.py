"""A seeded slice of bench/fuzz.py."""

import pytest

from bench import fuzz


@pytest.mark.parametrize("parser", fuzz.CASES)
def test_a_parser_reads_rightly_or_refuses(parser):
    outcomes, faults = fuzz.run(parser, range(300))
    assert not faults
    assert outcomes["read"] > 10 and outcomes["refused"] > 10
