"""What is compiled again, what is not, and that no program outlives what it was made from."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import civa_jax
from civa_jax import InputError, check_term, fit, term
from civa_jax.fitting.tracing import compiling, scalars, stamps
from tests.conftest import ROOT

CELL = """
from typing import NamedTuple
import jax.numpy as jnp, optax, civa_jax

class Weight(NamedTuple):
    now: float

def pull(estimate, state, last):
    return -state.now * (estimate.similarities**2).sum()

fading = civa_jax.term(
    pull,
    init=lambda estimate, last: Weight(3.0),
    update=lambda estimate, state, last: Weight(jnp.maximum(0.5 * state.now, last)),
    last=LAST,
)
result = civa_jax.fit(
    moments,
    method=FACTOR * fading,
    solver=optax.adam(RATE),
    record=lambda estimate, states: SCALE * states[0].now,
)
"""


def weight_in(result):
    """The w with which a run minimised -w Σ ε²."""
    return (result.iva_cost - result.cost) / (result.similarities**2).sum()


def test_a_cell_that_is_run_again_compiles_nothing_and_every_change_counts(moments, compiled):
    def run(**changes):
        cell = {"moments": moments, "LAST": 2.0, "FACTOR": 1.0, "RATE": 0.02, "SCALE": 1.0}
        exec(CELL, cell := cell | changes)
        return cell["result"], cell["Weight"]

    first, _ = run()
    assert compiled
    compiled.clear()
    again, weight = run(LAST=2, FACTOR=1)
    assert compiled == []
    np.testing.assert_array_equal(again.demixing, first.demixing)
    assert type(again.term_state[0]) is weight
    assert weight_in(again) == pytest.approx(2)
    assert run(SCALE=3.0)[0].history["value"][-1] == 6
    assert run(RATE=0.01)[0].cost_history[1] != first.cost_history[1]


def test_an_edit_compiles_no_more_than_the_iterations_and_two_looks_at_the_term(moments, compiled):
    fit(moments, method=lambda e: -1.25 * (e.similarities**2).sum())
    compiled.clear()
    result = fit(moments, method=lambda e: -1.75 * (e.similarities**2).sum())
    assert weight_in(result) == pytest.approx(1.75)
    assert len(compiled) == 3


def test_whole_numbers_are_floats_unless_they_must_be_whole(moments, compiled):
    def pull(estimate, w, column):
        return -(w * estimate.similarities[:, column] ** 2).sum()

    def value(w, column):
        return check_term(term(pull, w=w, column=column), moments).value

    unit, other = value(1.0, 1), value(1.0, 0)
    compiled.clear()
    for two in (2, np.float32(2), np.int64(2), jax.device_put(2.0)):
        assert value(two, 1) == pytest.approx(2 * unit)
    assert compiled == []
    assert unit != other
    assert scalars.as_floats([2**24 + 1])[0].dtype == np.int64
    fit(moments, solver=civa_jax.Sweep(step_size=1.0), method=civa_jax.tf_civa(2.0))
    compiled.clear()
    fit(moments, solver=civa_jax.Sweep(step_size=1), method=civa_jax.tf_civa(2))
    assert compiled == []


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64"])
def test_an_array_changed_in_place_spoils_no_program_that_read_it(moments, dtype):
    def value(table):
        return check_term(lambda e: (e.similarities[0, 0] * table).mean(), moments).value

    table = np.ones(5000, dtype)
    unit = value(table)
    table[:] = 3
    assert value(table) == pytest.approx(3 * unit)
    assert value(np.ones(5000, dtype)) == pytest.approx(unit)
    assert value(jnp.full(5000, 2, "int32")) == pytest.approx(2 * unit)


def test_a_checkpoint_is_not_used_after_a_large_global_has_changed(moments, tmp_path):
    for weight in (1.0, 2.0):
        table = np.full(5000, weight)

        def pull(estimate, table=table):
            return -jnp.asarray(table).mean() * (estimate.similarities**2).sum()

        result = fit(moments, method=pull, cache=tmp_path)
        assert result.n_iter == len(result.cost_history)
        assert result.cost_history[-1] == pytest.approx(result.cost, abs=0.01)


def test_a_callback_is_never_taken_for_another(moments):
    def value(factor):
        def pull(estimate):
            shape = jax.ShapeDtypeStruct((), np.float32)
            return jax.pure_callback(lambda: np.float32(factor), shape) * estimate.demixing[0, 0, 0]

        return check_term(pull, moments).value

    assert value(2) == pytest.approx(2 * value(1))


def test_this_jax_lets_changes_be_noticed():
    assert stamps.notices_changes()


@pytest.mark.parametrize("fault", ["no constants", "other insides"])
def test_a_jax_that_hides_changes_makes_every_use_compile(moments, monkeypatch, compiled, fault):
    monkeypatch.setattr(jax.stages.Lowered, "as_text", lambda self: "")
    hidden = {"no constants": lambda jaxpr: [], "other insides": lambda jaxpr: jaxpr.gone}
    monkeypatch.setattr(stamps, "constants_in", hidden[fault])
    monkeypatch.setattr(stamps, "notices_changes", stamps.notices_changes.__wrapped__)
    table = np.ones(5000)

    def pull(estimate):
        return jnp.asarray(table).mean() * estimate.similarities.sum()

    unit = check_term(pull, moments).value
    table = np.full(5000, 2.0)
    assert check_term(pull, moments).value == pytest.approx(2 * unit)


def test_only_a_small_single_fit_of_a_users_term_goes_unoptimised(data, moments, monkeypatch):
    class SeenError(Exception):
        pass

    def stop_at_advance(self, *arguments):
        if getattr(self.static.get("stage"), "__name__", "") == "advance":
            raise SeenError(self.effort)
        return call(self, *arguments)

    def effort(function, *arguments, **options):
        with pytest.raises(SeenError) as seen:
            function(*arguments, **options)
        return seen.value.args[0]

    def is_quick(*arguments):
        return effort(*arguments) is compiling.Effort.LEAST

    def pull(estimate):
        return -1.25 * (estimate.similarities**2).sum()

    call = compiling.Program.__call__
    monkeypatch.setattr(compiling.Program, "__call__", stop_at_advance)
    assert is_quick(fit, moments, None, pull)
    assert not is_quick(fit, moments, None, "tf-civa")
    assert not is_quick(civa_jax.fit_runs, moments, None, pull)
    assert not is_quick(
        fit, moments, None, term(lambda e, x: ((e.demixing @ x) ** 4).mean(), x=data.x)
    )
    efforts = [
        effort(fit, moments, method="tf-civa", solver=solver, rank=rank).name
        for solver, rank in (("quasi-newton", 8), ("quasi-newton", "full"), ("sweep", 8))
    ]
    assert efforts == ["LOW", "FULL", "FULL"]
    monkeypatch.setattr("civa_jax.fitting.engine.problem._SMALL_PROBLEM", 7**2 * 4**3 - 1)
    assert not is_quick(fit, moments, None, pull)


def test_a_second_process_finds_the_programs_of_the_first(tmp_path):
    code = """
import pickle, sys, jax, civa_jax
data = civa_jax.simulate_hybrid(n_subjects=3, n_components=2, n_voxels=200)
before = dict(jax.config.values)
civa_jax.keep_compiled, civa_jax.fit
assert jax.config.values == before
jax.numpy.ones(3) + 1  # JAX has now read its settings
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
folder = civa_jax.keep_compiled()
result = civa_jax.fit(data.x, data.references, lambda e: -(e.similarities**2).sum())
sys.stdout.buffer.write(pickle.dumps((folder, events, result.cost)))
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["CIVA_CACHE"] = str(tmp_path)
    options = {"env": environment, "cwd": ROOT, "timeout": 200}
    (folder, first, cost), (_, second, again) = (
        pickle.loads(subprocess.check_output([sys.executable, "-c", code], **options))
        for _ in range(2)
    )
    assert folder.is_relative_to(tmp_path)
    assert second.count("cache_hits") == first.count("cache_misses") > 3
    assert "cache_misses" not in second
    assert again == cost


def test_a_folder_that_cannot_keep_programs_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file.*cannot be written"):
        civa_jax.keep_compiled(tmp_path / "file")
    with pytest.raises(InputError, match="folder is True"):
        civa_jax.keep_compiled(True)
