"""Ordinary programs run unchanged."""

import pytest

from support.ordinary import CASES, check_case


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(either_client, case):
    check_case(either_client, case)
