# shellcheck shell=bash
# What the scripts that install another release of Ceph under $root have in common.
tools=(rados rbd ceph-fuse ceph-authtool ceph-conf ceph-kvstore-tool crushtool monmaptool osdmaptool)

say() { echo "setup: $*" >&2; }
fail() { say "$*"; exit 1; }
logged() { "$@" >>"$root.log" 2>&1 || fail "that failed; see $root.log"; }

debian_mirror() {
  # shellcheck disable=SC2016 # apt expands it.
  local query=(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian')
  [[ -n $("${query[@]}") ]] || apt-get update -qq >&2
  "${query[@]}" | sed -n 1p | grep . || fail "apt's sources name no mirror of Debian"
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
  wrap_daemon ceph-mon
  wrap_daemon ceph-mds
  wrap_daemon ceph-osd --osd-class-dir="$libraries/rados-classes"
  wrap_daemon ceph-mgr --mgr-module-path="$root/usr/share/ceph/mgr"
  local tool
  for tool in "${tools[@]}"; do wrap_tool "$tool" "$root/usr/bin/$tool"; done
  wrap_tool ceph "$root/usr/bin/python3" "$root/usr/bin/ceph"
  wrap_tool ceph-python "$root/usr/bin/python3"
}
