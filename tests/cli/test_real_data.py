import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import srinv_mpi as sr
from srinv_mpi.cli.main import main
from tests.support import WORLD, assert_holds, dense_answers, dense_kernel, write_table

LOGDETS = {
    "494_bus.mtx": 1628.406033,
    "bcsstk03.mtx": 2110.438744,
    "nos3.mat": 4791.703743,
    "wheat_pedigree_A.csv.gz": -363.083059,
    "wheat_pedigree_A_v73.mat": -363.083059,
    "boss_wedges_cov.txt": -1195.370507,
    "boss_wedges_inv_cov.txt": None,
    "union3_mag_covmat.txt": -149.138565,
    "maize_kinship.txt --noise 0.5": 177.346912,
}


def truth_of(name, folder):
    size = len(np.loadtxt(folder / "matrices/boss_wedges_cov.txt"))
    return LOGDETS[name] or 1195.370507 + size * np.log(1962 / 2047)


@pytest.mark.parametrize("name", LOGDETS)
def test_stored_matrices(srinv, shared_data, name):
    logdet = srinv(f"logdet {shared_data}/matrices/{name}")["logdet"]
    assert logdet["value"] == pytest.approx(truth_of(name, shared_data), abs=2e-6)


@pytest.mark.mpi
@pytest.mark.skipif(WORLD.size != 3, reason="for three processes")
@pytest.mark.parametrize("name", LOGDETS)
def test_stored_matrices_at_low_rank(srinv, shared_data, name):
    report = srinv(f"logdet {shared_data}/matrices/{name} --sketch dct --rank 50")
    assert report["assumes_psd"]
    assert_holds(report["logdet"], truth_of(name, shared_data), 2e-6)


@pytest.mark.parametrize("method", ["", "--sketch dct --rank 50"])
def test_maize_is_indefinite_without_noise(srinv, shared_data, method):
    message = srinv(f"logdet {shared_data}/matrices/maize_kinship.txt {method}", 2)["message"]
    assert "not positive definite" in message


@pytest.mark.mpi
@pytest.mark.parametrize(("options", "tol"), [({}, 1e-9), ({"sketch": "dct", "rank": 20}, 1e-4)])
def test_the_authors_inverse(srinv, shared_data, options, tol):
    covariance, theirs = (
        shared_data / f"matrices/boss_wedges_{name}.txt" for name in ("cov", "inv_cov")
    )
    truth = np.loadtxt(theirs) * 2047 / 1962
    srinv(
        f"invert {covariance} -o inverse.npy " + " ".join(f"--{k} {v}" for k, v in options.items())
    )
    for ours in (
        np.load("inverse.npy"),
        sr.Covariance(np.loadtxt(covariance), **options).inverse(),
    ):
        assert np.abs(ours - truth).max() <= tol * np.abs(truth).max()


@pytest.mark.parametrize("name", ["skyserver_small.csv", "skyserver_starburst.csv"])
def test_skyserver_exports(srinv, shared_data, name):
    table = pd.read_csv(shared_data / "raw" / name, skiprows=1, nrows=250)[[*"ugriz", "redshift"]]
    values = table[(table != -9999).all(axis=1)].to_numpy()
    line = (
        f"loglik {shared_data}/raw/{name} --rows 0:250 --x U,g,r,i,z --y redshift "
        "--kernel se --lengthscale 2"
    )
    a = dense_kernel(values[:, :5], values[:, :5], lengthscale=2) + 0.003 * np.eye(len(values))
    found = srinv(f"{line} --noise 0.003 --missing=-9999 --drop-missing")["loglik"]
    assert_holds(found, dense_answers(a, values[:, 5])[1])


def test_twenty_thousand_galaxies_to_a_hundredth(srinv, shared_data):
    model = "--x u,g,r,i,z --y redshift --kernel se --lengthscale 2 --variance 0.05 --noise 0.003"
    report = srinv(f"loglik {shared_data}/sdss.csv.gz --rows 0:20000 {model} --logdet-tol 0.01")
    assert report["logdet"]["error"] <= 0.01
    assert_holds(report["logdet"], -115434.39626, 1e-5)
    assert_holds(report["loglik"], 28202.68287, 1e-5)


@pytest.mark.parametrize(
    ("line", "logdet", "loglik", "most_error"),
    [
        (
            "modis_train.csv.gz --rows 0:30000 --y temp --kernel exponential --lengthscale 0.125 "
            "--variance 6.75 --noise 0.01 --mean 45",
            *(-15624.30385, -39915.65182, 5),
        ),
        (
            "argo.csv.gz --rows 0:12000 --lonlat --y temp100 --kernel matern --nu 0.8 "
            "--lengthscale 3000 --variance 50 --noise 1 --mean 16",
            *(5454.35091, -20474.72622, 20),
        ),
    ],
    ids=["MODIS", "Argo"],
)
def test_maps_by_the_fast_product(srinv, shared_data, line, logdet, loglik, most_error):
    report = srinv(f"loglik {shared_data}/{line} --x lon,lat --product fast")
    assert report["product"] == "fast" and report["loglik"]["error"] <= most_error
    assert_holds(report["logdet"], logdet, 1e-5)
    assert_holds(report["loglik"], loglik, 1e-5)


@pytest.mark.mpi
def test_pantheons_chi2_comes_from_its_two_files(shared_data, srinv):
    matrix, bins = (
        shared_data / "matrices" / name for name in ("sys_DS17f.txt", "lcparam_DS17f.txt")
    )
    table = sr.read_table(bins, columns=["1", "2", "4", "5"])  # its header has a name too many
    zcmb, zhel, mb, dmb = table.values.T
    distances = [quad(lambda z: (0.3 * (1 + z) ** 3 + 0.7) ** -0.5, 0, each)[0] for each in zcmb]
    model = 5 * np.log10((1 + zhel) * distances) + 23.8091081
    covariance = sr.Covariance(sr.open_matrix(matrix), dmb**2)
    assert covariance.quadratic(mb - model) == pytest.approx(39.327476, abs=1e-6)
    direct = srinv(f"loglik {matrix} --rhs {bins} --y 4 --noise-sd-column 5 --per-column")
    assert_holds(direct["logdet"], -278.3413605, 1e-7)
    assert_holds(direct["chi2"][0], covariance.quadratic(mb))
    write_table("residuals.csv", r=mb - model, dmb=dmb)
    report = srinv(f"loglik {matrix} --rhs residuals.csv --y r --noise-sd-column dmb --per-column")
    assert_holds(report["chi2"][0], 39.327476, 1e-6)


@pytest.mark.mpi
def test_the_maize_kinship_is_refused_or_said_to_be_assumed(shared_data, srinv, capsys):
    line = f"logdet {shared_data / 'matrices/maize_kinship.txt'} --sketch dct --rank 50 --noise"
    assert "not positive definite" in srinv(f"{line} 0.1", 2)["message"]
    assert_holds(srinv(f"{line} 0.5")["logdet"], 177.346912, 1e-6)
    main([*line.split(), "0.5"])
    printed = WORLD.bcast(capsys.readouterr().out)
    assert "assumed" in printed and "certain" not in printed
