"""Coverage and size of the clustered methods near elimination, as the table in docs/choosing.md."""

import numpy as np

import jaxpool as jp

DESIGN = jp.Pools(25, [10] * 30)
TRUTHS = [(0.001, 0.0), (0.001, 0.01), (0.005, 0.01), (0.02, 0.02)]
SURVEYS, CALIBRATED, REPLICATES = 10_000, 1000, 199
CAP = 0.02


def row(prevalence, correlation):
    truth = {"prevalence": prevalence, "correlation": correlation}
    surveys = jp.simulate(jp.Clustered(), truth, DESIGN, key=0, replicates=SURVEYS)
    models = jp.Clustered(), jp.Clustered(largest_correlation=CAP), jp.Clustered(correlation=correlation)
    limits = [jp.interval(model, surveys) for model in models]
    below = {"null": prevalence, "alternative": "less"}
    tests = [jp.likelihood_test(model, surveys, **below) for model in models]
    simulated = {"against": "simulation", "key": 1, "replicates": REPLICATES}
    tests.append(jp.likelihood_test(models[0], surveys[:CALIBRATED], **below, **simulated))
    covered = [np.mean((each.lower <= prevalence) & (prevalence <= each.upper)) for each in limits]
    return covered + [np.mean(each.p_value <= 0.05) for each in tests]


def main():
    print("| Prevalence | Correlation | Coverage | Capped | Known | Size | Capped | Known | By simulation |")
    print("|---" * 9 + "|")
    for truth in TRUTHS:
        print(f"| {truth[0]:g} | {truth[1]:g} | {' | '.join(f'{x:.3f}' for x in row(*truth))} |", flush=True)


if __name__ == "__main__":
    main()
