"""What a person reads: estimates first, rounded to their errors, and the method last."""

import numpy as np
import pytest

from srinv_mpi.cli.main import main
from srinv_mpi.reporting.summary import with_error
from tests.support import write_table


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (33151.9002917, 8.4, "33151.9 ± 8.4"),
        (39125.0088, 14132, "39000 ± 14000"),
        (0.61244, 0.0997, "0.61 ± 0.10"),
        (-0.0004, 0.127, "0.00 ± 0.13"),
        (1.23456e-9, 2.5e-12, "(1.2346 ± 0.0025)e-9"),
        (-201.48324420512345, 6.9e-14, "-201.483244205 ± 6.9e-14"),
        (2.5, 0, "2.5 ± 0"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_estimates_come_first_and_the_method_last(srinv, capsys):
    x = np.linspace(0, 1, 40)
    write_table("t.csv", x=x, y=np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 40))
    line = "fit t.csv --x x --y y --kernel se"
    report = srinv(line)
    main(line.split())
    lines = dict(each.split("  ", 1) for each in capsys.readouterr().out.splitlines())
    assert [*lines][:3] == ["lengthscale", "variance", "noise"] and [*lines][-1] == "method"
    value, error = map(float, lines["lengthscale"].removesuffix("(se)").split("±"))
    found = report["parameters"]["lengthscale"]
    assert value == pytest.approx(found["value"], abs=found["se"] / 10)
    assert error == pytest.approx(found["se"], rel=0.05)
