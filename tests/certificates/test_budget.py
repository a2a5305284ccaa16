import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

import lowdist
from lowdist.certificates import budget
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.distances.norms import computer_for
from lowdist.sklearn import CertifiedReduction


class Reached(Exception):
    """Carries the budget with which an audit was about to start."""


@pytest.fixture
def budget_of(monkeypatch):
    def stop(*arguments, **options):
        raise Reached(arguments[-3])

    monkeypatch.setattr("lowdist.auditing.pairs.run_audit", stop)
    monkeypatch.setattr("lowdist.auditing.pairs.audit_on_dask", lambda *arguments: stop(*arguments[:-1]))
    monkeypatch.setattr("lowdist.api.reduce.Problem", lambda source, request: stop(request.max_pairs, 0, 0))
    monkeypatch.setattr("lowdist.api.embed.CoordsEvaluator", lambda problem, pairs, origin: stop(pairs, 0, 0))

    def run(call, *arguments, **options):
        with pytest.raises(Reached) as reached:
            call(*arguments, **options)
        return reached.value.args[0]

    return run


def line(count):
    return np.arange(count, dtype=np.float32)[:, None]


@pytest.mark.parametrize("form", [np.asarray, da.from_array])
@pytest.mark.parametrize(
    ("count", "options", "expected"),
    [
        (250_000, {}, 31_249_875_000),
        (250_001, {}, 5_000_000_000),
        (250_000, {"max_pairs": 5_000_000_000}, 5_000_000_000),
        (250_001, {"max_pairs": "all"}, 31_250_125_000),
    ],
)
def test_the_limit(form, count, options, expected, budget_of):
    rows = form(line(count))
    assert budget_of(lowdist.audit, rows, rows, **options) == expected
    assert budget_of(lowdist.reduce, rows, **options) == expected


def test_unscreened_audits_keep_the_lower_limit(budget_of):
    rows = line(110_000)
    for call, *arguments in (
        (lowdist.audit, sparse.csr_array(rows), rows),
        (lowdist.audit, sparse.csr_array(rows), da.from_array(rows)),
        (lowdist.audit, lowdist.Points(rows, norm="l1"), rows),
        (lowdist.audit, rows, lowdist.Points(rows, norm="linf")),
        (lowdist.reduce, sparse.csr_array(rows)),
        (lowdist.embed, rows),
    ):
        assert budget_of(call, *arguments) == 5_000_000_000
        assert budget_of(call, *arguments, max_pairs="all") == 6_049_945_000


@pytest.mark.parametrize("width", [1 << 14, (1 << 14) + 1])
def test_the_widest_screened_rows_are_those_of_the_sweep(width):
    rows = np.eye(2, width)
    assert (
        budget.can_be_screened(rows, "l2") == Comparison(computer_for(rows, "l2"), computer_for(rows, "l2")).has_bytes
    )


def test_the_default_survives_clone_and_pickle(budget_of):
    for options, expected in (({}, 6_049_945_000), ({"max_pairs": 5_000_000_000}, 5_000_000_000)):
        estimator = pickle.loads(pickle.dumps(clone(CertifiedReduction(**options))))
        assert budget_of(estimator.fit, line(110_000)) == expected


@pytest.mark.parametrize("command", ["audit rows.npy rows.npy", "reduce rows.npy", "embed rows.npy"])
def test_the_flag(command, cli, budget_of):
    np.save("rows.npy", line(260_000))
    for flags, expected in (("", 5_000_000_000), ("--max-pairs all", 33_799_870_000), ("--max-pairs 77", 77)):
        assert budget_of(cli, *command.split(), *flags.split()) == expected
    refused = cli(*command.split(), "--max-pairs", "most")
    assert refused.code == 2 and "or all" in refused.err


def test_a_report_repeats_the_call(tmp_path):
    for options in ({}, {"max_pairs": "all"}):
        assert lowdist.audit(line(9), line(9), report=tmp_path / "a.html", **options).exhaustive
        assert ("max_pairs" in (tmp_path / "a.html").read_text()) == bool(options)
    with pytest.raises(lowdist.InputError, match="'all'"):
        lowdist.audit(line(9), line(9), max_pairs="every")
