#!/bin/bash
# Installs Debian 13, for its Ceph 18.2, in the directory ROOT, unless it is there already. ROOT/wrappers then has
# Ceph's programs, in a form that runs outside a chroot: they share our files, mounts and process ids.
set -euo pipefail
root=${1:?usage: $0 ROOT}
packages=(ceph-mon ceph-osd ceph-mds ceph-mgr ceph-base ceph-common ceph-fuse python3-rbd)
tools=(rados rbd ceph-fuse ceph-authtool ceph-conf ceph-kvstore-tool crushtool monmaptool osdmaptool)

say() { echo "setup: $*" >&2; }
fail() { say "$*"; exit 1; }

# Whatever debootstrap mounts goes with this mount namespace, however the script ends.
in_own_mounts() { unshare --mount --propagation private -- "$@"; }
in_root() { in_own_mounts chroot "$root" env LC_ALL=C DEBIAN_FRONTEND=noninteractive "$@"; }
logged() { "$@" >>"$root.log" 2>&1 || fail "that failed; see $root.log"; }

debian_mirror() {
  # shellcheck disable=SC2016 # apt expands it.
  apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

bootstrap() {
  [[ -n $(debian_mirror) ]] || apt-get update -qq
  local mirror proxy=
  mirror=$(debian_mirror)
  [[ -n $mirror ]] || fail "apt's sources name no mirror of Debian"
  eval "$(apt-config shell proxy Acquire::http::Proxy)"
  [[ -z $proxy ]] || export http_proxy=$proxy
  say "installing Debian 13 in $root"
  rm -rf --one-file-system "$root" "$root.log"
  logged in_own_mounts debootstrap --variant=minbase --include=ca-certificates trixie "$root" "$mirror"
  apt-config dump | grep -iE '^Acquire::https?::Proxy' >"$root/etc/apt/apt.conf.d/proxy" || true
  echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/throwaway"
  # No package may start a daemon.
  printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
  chmod +x "$root/usr/sbin/policy-rc.d"
  touch "$root/.bootstrapped"
}

libraries=$root/usr/lib/$(uname -m)-linux-gnu
library_path=$libraries:$libraries/ceph:$root/usr/lib
loader() { echo "$libraries"/ld-linux*.so.*; }

# wrap NAME COMMAND...
wrap() {
  local name=$1
  shift
  printf '#!/bin/bash\nexec %s"$@"\n' "$(printf '%q ' "$@")" >"$root/wrappers/.new"
  chmod +x "$root/wrappers/.new"
  mv "$root/wrappers/.new" "$root/wrappers/$name"
}

# The loader is told of the libraries, so that the programs that a tool starts keep the machine's own.
wrap_tool() { wrap "$1" "$(loader)" --library-path "$library_path" "${@:2}"; }

# A daemon restarts itself through /proc/self/exe, which therefore cannot be the loader.
wrap_daemon() {
  local copy=$root/wrappers/daemons/$1
  [[ -e $copy ]] || patchelf --set-interpreter "$(loader)" --output "$copy" "$root/usr/bin/$1"
  wrap "$1" env LD_LIBRARY_PATH="$library_path" PYTHONHOME="$root/usr" PYTHONPATH="$root/wrappers/python" "$copy" \
    --plugin-dir="$libraries/ceph" --erasure-code-dir="$libraries/ceph/erasure-code" "${@:2}"
}

write_wrappers() {
  mkdir -p "$root"/wrappers/{daemons,python}
  # Every mgr module imports bcrypt, though only the dashboard's passwords use it. Debian's is built with PyO3, which
  # refuses to load in the subinterpreters that the mgr gives its modules. An empty module hides it.
  : >"$root/wrappers/python/bcrypt.py"
  # librbd reports the progress of an `rbd task` in the main interpreter. The callback uses datetime, whose types crash
  # Python 3.13 in an interpreter that has not imported them.
  echo 'import datetime' >"$root/wrappers/python/sitecustomize.py"
  wrap_daemon ceph-mon
  wrap_daemon ceph-mds
  wrap_daemon ceph-osd --osd-class-dir="$libraries/rados-classes"
  wrap_daemon ceph-mgr --mgr-module-path="$root/usr/share/ceph/mgr"
  local tool
  for tool in "${tools[@]}"; do wrap_tool "$tool" "$root/usr/bin/$tool"; done
  wrap_tool ceph "$root/usr/bin/python3" "$root/usr/bin/ceph"
  wrap_tool ceph-python "$root/usr/bin/python3"
}

mkdir -p "$(dirname "$root")"
[[ -e $root/.bootstrapped ]] || bootstrap
if [[ $(cat "$root/.packages" 2>/dev/null) != "${packages[*]}" ]]; then
  say "installing ${packages[*]} there"
  logged in_root apt-get update
  logged in_root apt-get install -y --no-install-recommends "${packages[@]}"
  logged in_root apt-get clean
  echo "${packages[*]}" >"$root/.packages"
fi
write_wrappers
