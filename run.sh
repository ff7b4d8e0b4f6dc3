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

# Fails, and prints why, unless this package and a wheel of TensorFlow both run on the Python $1.
check_python() {
  "$1" - "$1" <<'END'
import platform, sys, sysconfig

system, machine = platform.system(), platform.machine()
if not (3, 11) <= sys.version_info[:2] <= (3, 14):
    fault = "Python %d.%d" % sys.version_info[:2]
elif platform.python_implementation() != "CPython":
    fault = platform.python_implementation()
elif sysconfig.get_config_var("Py_GIL_DISABLED"):
    fault = "a free-threaded build"
elif sys.maxsize < 2**32:
    fault = "a 32-bit build"
elif (system, machine) not in (
    ("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "arm64"), ("Windows", "AMD64")
):
    fault = "built for %s on %s" % (system.replace("Darwin", "macOS"), machine)
else:
    sys.exit()
print("  %s is %s." % (sys.argv[1], fault))
sys.exit(1)
END
}

refuse_python() {
  echo "This needs CPython 3.11 to 3.14 with a wheel of TensorFlow, which has them for 64-bit" >&2
  echo "Linux, Windows on x86-64, and macOS on Apple silicon." >&2
  printf '%s\n' "$@" >&2
  exit 1
}

find_python() {
  local name fault faults=()
  for name in python3 python3.14 python3.13 python3.12 python3.11; do
    name=${PYTHON:-$name}
    if has "$name"; then
      fault=$(check_python "$name" 2>/dev/null) && echo "$name" && return
      faults+=("${fault:-  $name does not start.}")
    fi
    [ -z "${PYTHON:-}" ] || break
  done
  refuse_python "${faults[@]:-  ${PYTHON:-python3} is not there.}" \
    "Install such a Python, or name one: PYTHON=/path/to/python3.13 ./run.sh demo"
}

# Installs the package with the extras $1, unless that was done for this pyproject.toml.
ensure_package() {
  local stamp=".venv/installed$1" python fault
  if [ ! -x .venv/bin/pip ]; then
    python=$(find_python)
    echo "Making a virtual environment in .venv"
    "$python" -m venv .venv || { can_apt && apt_install python3-venv && "$python" -m venv .venv; }
  fi
  if ! cmp -s pyproject.toml "$stamp"; then
    fault=$(check_python .venv/bin/python) || refuse_python "$fault" "Remove .venv, and run this again."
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
    # Each of the two workers gets one core. Further threads would only spin while they wait for it.
    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1
    .venv/bin/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
    ;;
  *) usage ;;
esac
