"""The papers' findings, from the scripts in `examples/papers`."""

import benvenuto_2010
import common
import favati_2018
import lanteri_2001
import numpy as np
import pytest
import sgp_denoising
import wang_ma_2007


@pytest.mark.parametrize("variance", [1, 5])
@pytest.mark.parametrize("method", benvenuto_2010.METHODS)
def test_benvenuto_tables_3_and_4(shared, method, variance):
    error, iteration, *_ = benvenuto_2010.PRINTED[variance][benvenuto_2010.METHODS.index(method)]
    run, _, residual = benvenuto_2010.experiment(*common.satellite(shared / "data"), variance, method)
    assert 100 * run.least == pytest.approx(error, abs=0.5)
    assert run.best_iteration <= 1.5 * iteration
    assert residual.std() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("level", favati_2018.PRINTED)
def test_favati_satellite_rows(shared, level):
    truth, _ = common.satellite(shared / "data")
    iocg, *rivals = (favati_2018.experiment(truth, level, method)[0] for method in favati_2018.METHODS)
    _, error, f1 = favati_2018.PRINTED[level][0]
    assert iocg[1] <= error and iocg[2] >= f1 - 0.02
    assert all(iocg[1] < rival[1] and iocg[2] > rival[2] for rival in rivals)


@pytest.mark.parametrize("method", ["isra", "rl"])
@pytest.mark.parametrize(("scene", "photons"), [("smooth", 1e8), ("stars", 1e6)])
def test_lanteri_exponent_2_halves_the_iterations(scene, photons, method):
    basic, raised = (
        lanteri_2001.experiment(lanteri_2001.scenes()[scene], 6, photons, method, {"exponent": n}) for n in (1, 2)
    )
    assert basic.best_iteration / raised.best_iteration == pytest.approx(2, abs=0.1)
    assert raised.least == pytest.approx(basic.least, rel=0.02)


@pytest.mark.parametrize("level", [0.005, 0.01])
def test_pbb_needs_fewer_products_than_gpcg_at_low_noise(level):
    """It does not at high noise: see docs/papers.md."""
    pbb, gpcg = (wang_ma_2007.image_experiment(method, level).result for method in ("pbb", "gpcg"))
    assert pbb.success and gpcg.success
    assert pbb.n_matvec < gpcg.n_matvec


def test_denoising_ranks_sgp_then_gp_then_gp_bb():
    assert (np.diff([run.result.nit for run in sgp_denoising.denoising(0.1).values()]) > 0).all()
