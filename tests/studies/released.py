"""The study of checkpoint_clustered.json, which release 0.1.0 wrote with its first scenario done.

The checkpoint holds a digest of the source of these functions. Change nothing here.
"""

import jaxpool as jp

SIZE = 10


def design(clusters):
    return jp.Pools(SIZE, [6] * clusters, cluster=[f"site {i}" for i in range(clusters)])


def infection_rate(pools):
    return pools.positive.sum() / (SIZE * pools.count.sum())


def clustered_study(checkpoint):
    return jp.studies.run(
        jp.Clustered(),
        design,
        scenarios={"prevalence": [0.02, 0.05], "correlation": [0.05], "clusters": [8]},
        estimators={
            "clustered": jp.studies.Estimator(jp.Clustered(), interval="profile", level=0.9),
            "naive": jp.Independent(),
            "rate": infection_rate,
        },
        replicates=40,
        key=7,
        reference="clustered",
        checkpoint=checkpoint,
    )
