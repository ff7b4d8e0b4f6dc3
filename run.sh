#!/usr/bin/env bash
# Sets up what the project needs, then runs the demo or the checks.
set -euo pipefail
cd "$(dirname "$0")"

usage() {
  echo "usage: ./run.sh demo            train on the bundled graph and show predictions" >&2
  echo "       ./run.sh test [ARGS...]  run ruff, import-linter, mypy and pytest (ARGS go to pytest)" >&2
  exit 2
}

has() { command -v "$1" >/dev/null 2>&1; }

apt_install() {
  local sudo=()
  [ "$(id -u)" -eq 0 ] || sudo=(sudo)
  echo "Installing $1 with: ${sudo[*]:-} apt-get install $1"
  ${sudo[@]+"${sudo[@]}"} apt-get update -qq || echo "apt-get update failed; trying the lists at hand."
  ${sudo[@]+"${sudo[@]}"} env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$1"
}

can_apt() { has apt-get && { [ "$(id -u)" -eq 0 ] || has sudo; }; }

ensure_prolog() {
  has swipl && return
  echo "SWI-Prolog is missing."
  if can_apt; then
    apt_install swi-prolog-nox || true
  elif has brew; then
    echo "Installing it with: brew install swi-prolog"
    brew install swi-prolog || true
  fi
  has swipl && return
  echo "Install SWI-Prolog so that swipl is on the PATH, then run this again:" >&2
  echo "  Debian, Ubuntu: sudo apt install swi-prolog-nox" >&2
  echo "  macOS:          brew install swi-prolog" >&2
  echo "  others:         https://www.swi-prolog.org/download/stable" >&2
  exit 1
}

find_python() {
  local name
  for name in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
    if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  echo "Python 3.11 or later is needed. Install it, or name it in PYTHON." >&2
  exit 1
}

# Installs the package with the extras $1, unless that was done for this pyproject.toml.
ensure_package() {
  local stamp=".venv/installed$1" python
  if [ ! -x .venv/bin/pip ]; then
    python=$(find_python)
    echo "Making a virtual environment in .venv"
    "$python" -m venv .venv || { can_apt && apt_install python3-venv && "$python" -m venv .venv; }
  fi
  if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing keras-tprism$1 and what it needs. TensorFlow is large, so this takes a while."
    .venv/bin/python -m pip install --quiet --no-compile --editable ".$1"
    cp pyproject.toml "$stamp"
  fi
}

unset PYTHONDONTWRITEBYTECODE # pip compiled nothing, so Python must keep what it compiles.
export TF_CPP_MIN_LOG_LEVEL="${TF_CPP_MIN_LOG_LEVEL:-3}"
case "${1:-}" in
  demo)
    ensure_prolog
    ensure_package ""
    .venv/bin/python examples/demo.py
    ;;
  test)
    shift
    ensure_prolog
    ensure_package "[test]"
    .venv/bin/ruff check .
    .venv/bin/ruff format --check .
    .venv/bin/lint-imports
    .venv/bin/mypy
    .venv/bin/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
    ;;
  *) usage ;;
esac
