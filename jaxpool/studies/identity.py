"""What a checkpoint must share with a study to belong to it."""

from jaxpool.studies.describing import Describer, digest
from jaxpool.studies.plan import Plan


def identify(plan: Plan) -> tuple[dict[str, str], str]:
    """A digest for each part of the study, so that a refusal can name it; and one of its code's nesting."""
    describe = Describer()
    parts = {
        "scenarios": [[each.values, each.null] for each in plan.scenarios],
        "model": [each.model for each in plan.scenarios],
        "design": [each.design for each in plan.scenarios],
        "estimators": list(plan.estimators.items()),
        "replicates": plan.replicates,
        "key": [plan.seed, plan.generator],
        "parameter": plan.parameter,
        "reference": plan.reference,
        "alpha": plan.alpha,
    }
    if plan.own_truth:  # to the digits on which two machines will agree
        parts["truth"] = [f"{each.truth:.10g}" for each in plan.scenarios]
    return {name: digest(describe(part)) for name, part in parts.items()}, digest(sorted(describe.nesting))
