"""People with their own risks, and two infections, against recorded values."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxpool as jp
from jaxpool import design
from jaxpool.design import ArrayTesting, HierarchicalTesting, Risks, SterrettTesting

NAMES = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "ppv": "positive_predictive_value",
    "npv": "negative_predictive_value",
}


def cases(*kinds):
    files = (
        Path(__file__).parents[2] / "reference" / f"{name}.json" for name in ("informative", "multiplex")
    )
    found = [
        case for file in files for case in json.loads(file.read_text())["cases"] if case["kind"] in kinds
    ]
    return pytest.mark.parametrize("case", found, ids=[case["id"] for case in found])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def inputs(case):
    if "risks" in case:
        return Risks(case["risks"]), jp.Assay(case["sensitivity"], case["specificity"])
    _, first, second, both = np.transpose(case["joint"])
    assays = [jp.Assay(*pair) for pair in zip(case["sensitivity"], case["specificity"], strict=True)]
    return Risks(first + both, second=second + both, both=both), assays


def screened(protocol, case, **options):
    risks, assay = inputs(case)
    return design.operating_characteristics(protocol, risks, assay=assay, **options)


def assert_agrees(found, check):
    close(found.expected_tests, check["expected_tests"])
    if "variance" in check:
        close(found.tests_variance, check["variance"])
    if "pmf" in check:
        close(found.tests_distribution, np.bincount(*check["pmf"].values(), len(found.tests_distribution)))
    for part, ours in (("overall", found), ("person", found.person)):
        for short, name in NAMES.items() if part in check else ():
            each = check[part]
            close(getattr(ours, name), each[short] if isinstance(each, dict) else [x[short] for x in each])


@cases("dorfman", "informative_dorfman", "three_stage")
def test_hierarchies(case):
    sizes = case.get("sizes", case.get("size"))
    protocol = HierarchicalTesting([sum(sizes), sizes, 1] if case["kind"] == "three_stage" else [sizes, 1])
    assert_agrees(screened(protocol, case), case["check"])


@cases("halving")
def test_halving(case):
    assert_agrees(
        screened(HierarchicalTesting.halving(len(case["risks"]), case["stages"]), case), case["check"]
    )


@cases("sterrett")
def test_sterrett(case):
    for form, repools in {"one_stage": 1, "two_stage": 2, "full": None}.items():
        assert_agrees(
            screened(SterrettTesting(len(case["risks"]), repools=repools), case), case["check"][form]
        )


@cases("array")
def test_arrays(case):
    protocol = ArrayTesting(case.get("shape") or [case["side"]] * 2, master=case.get("master", False))
    found = screened(protocol, case, arrangement=case.get("arrangement", "gradient"))
    assert_agrees(found, case["check"])
    if "layout" in case["check"]:
        assert found.order.reshape(protocol.shape).tolist() == case["check"]["layout"]


@cases("best_dorfman", "best_three_stage", "best_informative_dorfman", "best_array")
def test_best_configurations(case):
    (risks, assay), check, stages = inputs(case), case["check"], 2 + (case["kind"] == "best_three_stage")
    if "best" in check:
        found = design.best_grouping(risks, stages=stages, assay=assay)
        assert list(found.sizes) == check["best"]["sizes"]
        assert_agrees(found, check if check["sizes"] == check["best"]["sizes"] else check["best"])
        return

    def best(sizes):
        if case["kind"] == "best_array":
            return screened(design.best_array(risks, sizes=sizes, master=case["master"], assay=assay), case)
        found = design.best_hierarchy(risks, stages=stages, sizes=sizes, assay=assay)
        reached = [jp.Assay(x.sensitivity[: found.stages], x.specificity[: found.stages]) for x in assay]
        return design.operating_characteristics(found, risks, assay=reached)

    sizes = range(case["range"][0], case["range"][1] + 1)
    assert_agrees(best(sizes), check)
    close([best([size]).tests_per_individual for size in sizes], check["tests_per_person"])


@cases("threshold_dorfman")
def test_the_threshold_rule(case):
    (risks, assay), check = inputs(case), case["check"]
    rule = {"threshold": case.get("threshold"), "threshold_size": case.get("first_size")}
    found = design.best_grouping(risks, largest_size=case["largest"], assay=assay, **rule)
    assert list(found.sizes) == check["sizes"]
    close(found.threshold, check["threshold"])
    assert_agrees(found, check)
    close(design.best_grouping(risks, assay=assay).expected_tests, check["best"]["expected_tests"])


@cases("order_means")
def test_risks_from_a_beta(case):
    close(
        design.beta_risks(case["mean"], shape=case["alpha"], individuals=case["size"]), case["check"]["means"]
    )
