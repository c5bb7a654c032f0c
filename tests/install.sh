#!/usr/bin/env bash
# Installs ldpstream as a user would, outside the checkout and with the newest dependencies, and runs it.
# Usage: tests/install.sh wheel|git [PYTHON]. `git` installs the last commit.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${2:-python3}" -m venv venv
pip=(venv/bin/pip --quiet --disable-pip-version-check)
if [ "$1" = wheel ]; then
  mkdir source
  git -C "$checkout" ls-files -z --cached --others --exclude-standard | tar -C "$checkout" --null -T - -cf - | tar -C source -xf -
  "${pip[@]}" wheel --no-deps --wheel-dir dist ./source
  rm -rf source
  "${pip[@]}" install dist/*.whl
else
  "${pip[@]}" install "git+file://$checkout"
fi

venv/bin/ldpstream --version | grep "^ldpstream [0-9]"
venv/bin/ldpstream demo --out demo | grep "change detected"
venv/bin/ldpstream run demo/study.toml demo/events.parquet --out out --runner=DirectRunner | grep "Closed epochs 1 to 60"
needs_extra() {
  local extra=$1 status=0
  shift
  venv/bin/ldpstream "$@" 2> error || status=$?
  [ "$status" = 2 ]
  grep -F "pip install '.[$extra]'" error
}
needs_extra collector serve demo/study.toml --out served
needs_extra kafka stream demo/study.toml --source kafka://127.0.0.1:1/events --out streamed
needs_extra gcp stream demo/study.toml --source pubsub://projects/p/subscriptions/s --out streamed
echo "Installed from $1 and ran: $(venv/bin/python --version), $(venv/bin/pip list 2> /dev/null | grep apache-beam | tr -s ' ')"
