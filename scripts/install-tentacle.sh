#!/bin/bash
# Unpacks Ceph 20 from Debian 14's packages into the directory ROOT, unless it is there already. Nothing is installed on
# this machine, and no package's scripts are run. ROOT/wrappers then has Ceph's programs.
set -euo pipefail
root=${1:?usage: $0 ROOT}
packages=(ceph-mon ceph-osd ceph-mds ceph-mgr ceph-common ceph-fuse python3-rbd)
source "$(dirname "$0")/ceph-release.sh"

unpack() {
  local state=$root/apt-state mirror
  mirror=$(debian_mirror)
  say "unpacking ${packages[*]} of Debian 14 into $root"
  rm -rf --one-file-system "$root" "$root.log"
  mkdir -p "$state"/{lists,archives}/partial
  # With an empty list of installed packages, apt downloads everything that Ceph depends on.
  : >"$state/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror forky main" >"$state/sources.list"
  local apt=(apt-get -o Dir::Etc::sourcelist="$state/sources.list" -o Dir::Etc::sourceparts=/dev/null)
  apt+=(-o Dir::State="$state" -o Dir::State::status="$state/status" -o Dir::Cache="$state" -o APT::Sandbox::User=root)
  logged "${apt[@]}" update
  logged "${apt[@]}" install --yes --download-only --no-install-recommends "${packages[@]}"
  find "$state/archives" -name '*.deb' -print0 | xargs -0 -P "$(nproc)" -I{} dpkg-deb --extract {} "$root"
  rm -r "$state"
  echo "${packages[*]}" >"$root/.packages"
}

mkdir -p "$(dirname "$root")"
[[ $(cat "$root/.packages" 2>/dev/null) == "${packages[*]}" ]] || unpack
write_wrappers
