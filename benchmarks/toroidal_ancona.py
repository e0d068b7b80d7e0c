"""The paper's case study: ten seeds, the choice of K, the bootstrap and the posterior."""

import time

import pandas as pd

import seqzoo as sz
from benchmarks.measuring import data_file, hardware

MODEL = sz.ToroidalHSMM(4, max_dwell=75, covariate_lag=1)


def ancona(copies: int = 1) -> sz.Angles:
    table = pd.concat([pd.read_csv(data_file("ancona_buoy.csv"))] * copies, ignore_index=True)
    return sz.Angles(table[["wind_dir_rad", "wave_dir_rad"]], covariates=table[["wind_speed_m_s"]])


def main() -> None:
    print(hardware())
    data = ancona()
    fit = sz.fit(MODEL, data, seed=1)
    start = time.perf_counter()
    reached = [sz.fit(MODEL, data, seed=seed).log_likelihood for seed in range(10)]
    each = (time.perf_counter() - start) / 10
    print(f"Ten seeds: {min(reached):.4f} to {max(reached):.4f}, {each:.1f} s each")
    models = [sz.ToroidalHSMM(k, covariate_lag=1) for k in range(2, 8)]
    print(sz.select(models, data, criterion="icl", seed=1))

    start = time.perf_counter()
    boot = sz.bootstrap(fit, 1000, seed=1)
    failed = boot["bootstrap"].attrs["n_failed"]
    print(f"Bootstrap: {time.perf_counter() - start:.0f} s, {failed} of 1,000 failed")
    post = sz.sample(fit, seed=1, progress=False)
    table = sz.summary(fit, bootstrap=boot, posterior=post)
    emission = table[table.index.str.match("mu|kappa|rho")]
    distance = (emission["posterior_mean"] - emission["em"]).abs() / emission["posterior_sd"]
    print(
        f"Posterior: {post['posterior'].attrs['sampling_time']:.0f} s of sampling, "
        f"{int(post['sample_stats']['diverging'].sum())} divergences, "
        f"R-hat up to {table['r_hat'].max():.3f}, ESS from {table['ess_bulk'].min():.0f}; "
        f"mu, kappa and rho within {distance.max():.2f} sd of EM"
    )


if __name__ == "__main__":
    main()
