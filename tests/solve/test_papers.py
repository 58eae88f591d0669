"""The papers' findings, from the scripts in `examples/papers`."""

import benvenuto_2010
import common
import favati_2018
import lanteri_2001
import numpy as np
import pytest
import sgp_denoising
import wang_ma_2007


def is_near(measured, printed, factor):
    return printed / factor <= measured <= printed * factor


# With less noise the others take thousands of iterations.
@pytest.mark.slow
@pytest.mark.parametrize(("method", "variance"), [*((m, 5) for m in benvenuto_2010.METHODS), ("gp", 1), ("sgp", 1)])
def test_benvenuto_tables_3_and_4(shared, method, variance):
    error, iteration, *_ = benvenuto_2010.PRINTED[variance][benvenuto_2010.METHODS.index(method)]
    run, _, residual = benvenuto_2010.experiment(*common.satellite(shared / "data"), variance, method)
    assert 100 * run.least == pytest.approx(error, abs=0.5)
    assert is_near(run.best_iteration, iteration, 1.5)
    assert residual.std() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_benvenuto_table_5_the_error_falls_a_little_with_the_size(shared):
    printed_count, printed = benvenuto_2010.PRINTED_SIZES[5]
    count, found = benvenuto_2010.at_sizes(common.satellite(shared / "data")[0], 5, (1, 2, 4))
    assert is_near(count, printed_count, 2)
    assert [error / found[0][0] for error, _ in found] == pytest.approx(np.divide(printed[:3], printed[0]), abs=0.015)


@pytest.mark.slow
def test_benvenuto_figure_1_the_minimum_is_a_night_sky(shared):
    _, dark, error, residual = benvenuto_2010.night_sky(common.satellite(shared / "data")[1], 4000)
    assert 0.7 < dark < 0.99 and 1 < error < 10 and 0.98 < residual.std() < 1


@pytest.mark.slow
def test_benvenuto_on_mrnsd_and_its_preconditioner(shared):
    gp, sgp, plain, preconditioned = benvenuto_2010.against_mrnsd(*common.satellite(shared / "data"), 5).values()
    assert is_near(plain.best_iteration, gp.best_iteration, 1.5)
    assert 5 < plain.best_iteration / preconditioned.best_iteration < 30
    assert 1 < preconditioned.least / sgp.least < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.015, 0.025, 0.04, 0.055])
def test_favati_satellite_rows(shared, level):
    given = favati_2018.problem("satellite", shared / "data")
    measured = np.array([favati_2018.experiment(*given, level, method)[0] for method in favati_2018.METHODS])
    printed = np.array(favati_2018.PRINTED["satellite"][level])
    assert all(is_near(*counts, 1.9) for counts in zip(measured[:, 0], printed[:, 0], strict=True))
    assert measured[:, 1] == pytest.approx(printed[:, 1], abs=0.025)
    assert measured[:, 2] == pytest.approx(printed[:, 2], abs=0.12)
    assert measured[:, 1].argmin() == measured[:, 2].argmax() == 0


@pytest.mark.parametrize("name", ["cluster", "phantom"])
def test_favati_stand_ins_show_the_printed_gain_of_iocg(name):
    given = favati_2018.problem(name, None)
    measured = np.array([favati_2018.experiment(*given, 0.025, method, [0])[0] for method in favati_2018.METHODS])
    printed = np.array(favati_2018.PRINTED[name][0.025])
    assert measured[1:, 1] - measured[0, 1] == pytest.approx(printed[1:, 1] - printed[0, 1], abs=0.008)
    assert measured[:, 2].argmax() == 0


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["isra", "rl"])
@pytest.mark.parametrize("case", [("smooth", "large", 1e8), ("stars", "large", 1e6), ("stars", "large", None)], ids=str)
def test_lanteri_gains(case, method):
    count, relaxed, raised = lanteri_2001.gains(*case, method=method)
    printed = lanteri_2001.PRINTED[case][method == "rl"]
    assert is_near(count, printed[0], 3) and raised == pytest.approx(2, abs=0.1)
    assert relaxed == pytest.approx(1, abs=0.1) if printed[1] < 1.5 else 1.9 < relaxed < printed[1]


def test_lanteri_it_is_the_normalisation_that_undoes_relaxation():
    assert 3 < lanteri_2001.gains("stars", "large", 1e6, method="isra", normalised=False)[1] < 5


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("level", [0.005, 0.1])
@pytest.mark.parametrize("scene", wang_ma_2007.SCENES)
def test_pbb_needs_fewer_products_than_the_papers_gpcg_for_the_same_error(scene, level):
    pbb, gpcg = (wang_ma_2007.image_experiment(method, level, scene) for method in ("pbb", "gpcg"))
    assert pbb.result.success and gpcg.result.success
    assert 1 < gpcg.result.n_matvec / pbb.result.n_matvec < 3
    assert pbb.errors[-1] == pytest.approx(gpcg.errors[-1], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sgp", "gp"])  # the others are those of Benvenuto's table 3
def test_sgp_paper_table_1(shared, method):
    error, count = sgp_denoising.PRINTED_DEBLURRING[method]
    least, best = sgp_denoising.least_squares(*common.satellite(shared / "data"), method)
    assert least == pytest.approx(error, abs=0.006) and is_near(best, count, 1.5)


@pytest.mark.slow
def test_sgp_paper_table_3_sgp_reaches_the_error_of_em_much_sooner():
    (em, em_sizes), (sgp, sgp_sizes) = sgp_denoising.deblurring((1, 2)).values()
    assert 2.5 < em.best_iteration / sgp.best_iteration < 8
    assert [error for error, _ in sgp_sizes] == pytest.approx([error for error, _ in em_sizes], rel=0.06)


@pytest.mark.slow
def test_denoising_ranks_sgp_then_gp_then_gp_bb():
    assert (np.diff([run.result.nit for run in sgp_denoising.denoising(0.1).values()]) > 0).all()
