#!/usr/bin/env bash
# Install into .venv and build the site into site/, with warnings as errors. sphinx-build gets any arguments.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up "[docs]"
cd "$root"
sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs "$@" . site
echo "The site is $root/site/index.html."
