#!/bin/bash
# Installs Debian 13, for its Ceph 18.2, in the directory ROOT, unless it is there already. ROOT/wrappers then has
# Ceph's programs, in a form that runs outside a chroot: they share our files, mounts and process ids.
set -euo pipefail
root=${1:?usage: $0 ROOT}
packages=(ceph-mon ceph-osd ceph-mds ceph-mgr ceph-base ceph-common ceph-fuse python3-rbd)
source "$(dirname "$0")/ceph-release.sh"

# Whatever debootstrap mounts goes with this mount namespace, however the script ends.
in_own_mounts() { unshare --mount --propagation private -- "$@"; }
in_root() { in_own_mounts chroot "$root" env LC_ALL=C DEBIAN_FRONTEND=noninteractive "$@"; }

bootstrap() {
  local mirror proxy=
  mirror=$(debian_mirror)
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
# Every mgr module imports bcrypt, though only the dashboard's passwords use it. Debian's is built with PyO3, which
# refuses to load in the subinterpreters that the mgr gives its modules. An empty module hides it.
: >"$root/wrappers/python/bcrypt.py"
# librbd reports the progress of an `rbd task` in the main interpreter. The callback uses datetime, whose types crash
# Python 3.13 in an interpreter that has not imported them.
echo 'import datetime' >"$root/wrappers/python/sitecustomize.py"
