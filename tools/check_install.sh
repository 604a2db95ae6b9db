#!/usr/bin/env bash
# Installs jaxpool into a new environment outside the checkout, and runs the main job there.
# Usage: tools/check_install.sh wheel|git [PYTHON]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
if [ "$1" = wheel ]; then
  "$root/.venv/bin/python" -m build --outdir "$place" "$root" >"$place/build.log" 2>&1 || { cat "$place/build.log"; exit 1; }
  source=$(echo "$place"/*.whl)
else
  source="git+file://$root"
fi
"${2:-python3}" -m venv "$place/env"
cd "$place"
env/bin/python -m pip install --quiet --constraint "$root/constraints.txt" "$source"
env/bin/jaxpool --version
printf 'size,count,positive\n5,24,3\n' >pools.csv
env/bin/jaxpool estimate pools.csv --size size --count count --result positive --no-cache | grep 0.0263528
env/bin/python - <<'CHECK'
import importlib.resources

import jaxpool as jp

assert importlib.resources.files("jaxpool").joinpath("py.typed").is_file()
for name in "static/page.js", "static/page.css", "static/report.css", "examples/simulated_mosquitoes.csv":
    assert importlib.resources.files("jaxpool.app").joinpath(name).is_file(), name
assert jp.datasets.maize().positive.sum() == 11
for package in jp, jp.bayes, jp.design, jp.plots, jp.studies, jp.tables:
    for name in package.__all__:
        getattr(package, name)
try:
    jp.bayes.posterior(jp.Independent(), jp.datasets.maize(), method="quadrature").to_arviz()
except ImportError as error:
    assert "[arviz]" in str(error), error
else:
    raise AssertionError("ArviZ is an extra, and should be missing here.")
CHECK
env/bin/python "$root/examples/demo.py" | grep '10,000 of 10,000 have a maximum'
