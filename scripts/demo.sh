#!/usr/bin/env bash
# Install into .venv and run `ee-gym demo`, which gets any arguments.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up ""
exec ee-gym demo "$@"
