# Sourced by the other tools. Makes .venv if need be, installs the project into it with the extras in $1,
# and puts it on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

installer=("$venv/bin/pip" install)
if [ ! -x "$venv/bin/pip" ]; then
  for python in ${PYTHON:-} python3 python3.14 python3.13 python3.12 python3.11 python ""; do
    [ -n "$python" ] || { echo "Python 3.11 or later is needed; name one in PYTHON." >&2; exit 1; }
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
  done
  # A recent pip can fill a bare environment, its own copy included, seconds sooner than venv sets one up.
  if "$python" -c 'import pip; exit(int(pip.__version__.split(".")[0]) < 23)' 2>/dev/null; then
    "$python" -m venv --without-pip "$venv"
    installer=("$python" -m pip --python "$venv/bin/python" install pip)
    rm -f "$venv"/installed-*
  else
    "$python" -m venv "$venv"
  fi
fi

# Most of what is installed is never imported, and compiling it all would double the wait. So bytecode is written on
# first use, which must then be allowed.
unset PYTHONDONTWRITEBYTECODE
stamp=$venv/installed-${1:-base}
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
  echo "Installing into .venv ..." >&2
  "${installer[@]}" --quiet --no-compile --editable "$root${1:+[$1]}"
  cp "$root/pyproject.toml" "$stamp"
fi
PATH=$venv/bin:$PATH
