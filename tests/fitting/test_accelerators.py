"""GPUs and TPUs, as far as a CPU can show: by lowering for them, and by posing as one."""

import os
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import civa_jax
from civa_jax import CivaWarning, InputError, fit, pure
from civa_jax._support import devices, memory, sharding
from civa_jax._support.precision import precise
from civa_jax.cli import main
from civa_jax.fitting.engine import host_loop, scheduling
from civa_jax.fitting.options import place_moments
from civa_jax.fmri import cluster

OPTIONS = {"solver": "quasi-newton", "init": "references"}
FACTORISATION = r"(?:cusolver_\w+|lapack_\w+|LuDecomposition|stablehlo\.cholesky)"


def lowered(platform, moments, solver):
    def one_run(key, moments):
        return pure.solve(pure.random_start(key, moments), moments, pure.iva_g(), solver).cost

    traced = jax.jit(jax.vmap(one_run, (0, None))).trace(np.arange(5), moments)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def factorised_shapes(text):
    found = re.findall(rf"{FACTORISATION}[^\n]*: \(?tensor<([\dx]+)xf\d\d>", text)
    return {tuple(map(int, each.split("x"))) for each in found}


@pytest.mark.parametrize(
    "solver", ["sweep", pytest.param("quasi-newton", marks=pytest.mark.example)]
)
def test_factorisations_are_batched_everywhere_but_on_a_cpu(moments, solver):
    on_cpu = factorised_shapes(lowered("cpu", moments, solver))
    assert {(4, 4), (7, 7)} <= on_cpu
    assert {len(shape) for shape in on_cpu} == {2}
    for platform in ("cuda", "tpu"):
        text = lowered(platform, moments, solver)
        shapes = factorised_shapes(text)
        assert {(5 * 7, 4, 4), (5 * 4, 7, 7)} <= shapes
        assert min(map(len, shapes)) == 3
        assert "f64" not in text


@pytest.mark.example
def test_the_batched_branches_give_the_looped_ones_results(x64, moments, monkeypatch):
    def solve():
        start, solver = pure.reference_start(0, moments), pure.QuasiNewton(blocks="full")
        return jax.jit(lambda: pure.solve(start, moments, pure.iva_g(), solver, 3))().state.demixing

    looped = solve()
    # These matrices are too small for LAPACK's threads, and so for its deadlock.
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    np.testing.assert_allclose(solve(), looped, atol=1e-9)


@pytest.fixture
def device_memory(monkeypatch):
    def pretend(limit, in_use=0):
        stats = {"bytes_limit": limit, "bytes_in_use": in_use}
        monkeypatch.setattr(jax.Device, "memory_stats", lambda self: stats)

    return pretend


@pytest.mark.example
def test_moments_too_large_for_the_device_are_of_low_rank(data, moments, device_memory):
    device_memory(moments.cross.nbytes)
    for given in ((data.x, data.references[:3]), (moments, None)):
        with pytest.warns(CivaWarning, match="low rank.*PU's memory is 6 kB"):
            assert fit(*given, **OPTIONS).rank
    with pytest.raises(InputError, match="PU's memory"):
        civa_jax.prepare(data.x, rank="full")
    with pytest.raises(InputError, match="holds all voxels"):
        fit(data.x, method="iva-l-sos", rank=4)


def test_a_batch_takes_half_of_what_the_device_has_free(x64, moments, device_memory, monkeypatch):
    placed = place_moments(moments, np.dtype(float), None, shard=False)
    monkeypatch.setattr(jax.Device, "platform", "gpu")
    settings = {"batch_size": None, "mesh": None, "spread": False, "concurrent": True}
    for n_free, width in ((10, 5), (1000, 40)):
        device_memory(10**9 + n_free * memory.run_bytes(7, 4), in_use=10**9)
        schedule = scheduling.plan_schedule(placed, 40, 100, **settings)
        assert (schedule.width, schedule.workers) == (width, 1)


@pytest.mark.example
def test_float64_leaves_a_tpu_and_float32_stays(moments, monkeypatch):
    cpu, tpu = jax.devices()[:2]
    monkeypatch.setattr(jax.Device, "platform", property(lambda d: "tpu" if d == tpu else "cpu"))
    used, advance = set(), host_loop._Batches._advance

    def noting(self, *arguments):
        progress = advance(self, *arguments)
        used.update(progress.state.demixing.devices())
        return progress

    monkeypatch.setattr(host_loop._Batches, "_advance", noting)
    with jax.default_device(tpu):
        with pytest.warns(CivaWarning, match="TPU has no float64, so this fit runs on the CPU"):
            civa_jax.fit_runs(moments, n_runs=4, batch_size=2, **OPTIONS)
        assert used == {cpu}
        used.clear()
        fit(moments, dtype="float32", **OPTIONS)
        assert used == {tpu}
    with pytest.raises(InputError, match="TPU has no float64"):
        fit(moments, devices=[tpu], **OPTIONS)


def test_xlas_lack_of_memory_is_a_memory_error_with_remedies(moments, monkeypatch, capsys):
    def too_much(*_):
        return jnp.zeros(2**48, "float32").block_until_ready()

    monkeypatch.setattr(sharding, "replicate", too_much)
    with pytest.raises(MemoryError, match="ran out of memory.*rank='auto'"):
        fit(moments)
    monkeypatch.setitem(main._COMMANDS, "cache", lambda *_, **__: fit(moments))
    assert main.main(["cache"]) == 1
    assert "--rank auto" in capsys.readouterr().err
    with pytest.raises(ValueError, match="another"), precise():
        raise ValueError("another error")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_key_fetches_16_bytes_from_a_gpu_and_sees_any_change(x64, dtype, monkeypatch):
    array = np.random.default_rng(0).normal(size=(6, 50)).astype(dtype)
    nudged, negated = array.copy(), array.copy()
    nudged[3, 7], negated[0, :2] = np.nextafter(array[3, 7], 9), -array[0, :2]
    placed = [jnp.asarray(each) for each in (array, array.copy(), nudged, negated, array[::-1])]
    devices.checksum(placed[0])  # compiled before the device poses as another
    monkeypatch.setattr(jax.Device, "platform", "gpu")
    keys = [b"".join(map(bytes, devices.contents_to_hash(each))) for each in placed]
    assert {len(key) for key in keys} == {16}
    assert (keys[0] == keys[1], len(set(keys))) == (True, 4)


@pytest.mark.parametrize(
    ("before", "after"), [({}, "false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true")]
)
def test_a_dask_worker_reserves_no_gpu_unless_told_to(before, after, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(before))
    monkeypatch.setattr(cluster, "_task_in", lambda: lambda name: os.environ[name])
    item = pickle.dumps("XLA_PYTHON_CLIENT_PREALLOCATE")
    assert pickle.loads(cluster._on_worker(civa_jax.__version__, (), item)) == after
