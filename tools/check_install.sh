#!/usr/bin/env bash
# Installs jaxpool into a new environment outside the checkout, and runs its main jobs there. A wheel gets the
# oldest dependencies that pyproject.toml allows, and the git URL those of constraints.txt.
# Usage: tools/check_install.sh wheel|git [PYTHON]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
"${2:-python3}" -m venv "$place/env"
cd "$place"
install() { env/bin/python -m pip install --quiet --no-compile "$@"; }
if [ "$1" = wheel ]; then
  "$root/.venv/bin/python" -m build --outdir . "$root" >build.log 2>&1 || { cat build.log; exit 1; }
  sed -nE 's/.*"([a-z-]+)(\[[a-z]+\])?>=([0-9.]+)".*/\1==\3/p' "$root/pyproject.toml" | grep -v hatchling >lowest.txt
  install --constraint lowest.txt "$(echo ./*.whl)[app,r]" pytest hypothesis mpmath
else
  install --constraint "$root/constraints.txt" "jaxpool[app] @ git+file://$root"
fi
env/bin/python "$root/tools/check_installed.py"
env/bin/python "$root/examples/demo.py" | grep '10,000 of 10,000 have a maximum'
if [ "$1" = wheel ]; then
  cd "$root"
  XLA_FLAGS=--xla_backend_optimization_level=0 "$place/env/bin/python" -m pytest -q -p no:cacheprovider \
    -m 'not slow' -W ignore::DeprecationWarning tests/files tests/cli/test_commands.py
fi
