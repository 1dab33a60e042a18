#!/bin/bash
# Installs what `npm run demo`, `npm test` or their like lacks on Debian 12, says so, and builds cephlet.
set -euo pipefail
cd "$(dirname "$0")/.."
purpose=${1:-}
[[ $purpose =~ ^(demo|test|kernels|reef|tentacle|bench)$ ]] ||
  { echo "usage: $0 demo|test|kernels|reef|tentacle|bench" >&2; exit 2; }
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cephlet

say() { echo "setup: $*" >&2; }
fail() { say "$*"; exit 1; }

install_packages() {
  command -v dpkg-query >/dev/null || { say "this is not Debian; make sure that you have the likes of: $*"; return; }
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "installing the Debian packages ${missing[*]}"
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# install_tool NAME VERSION COMPILER COMMAND...: builds an outside test suite once for each version.
install_tool() {
  local name=$1 version=$2 compiler=$3 stamp=$cache/bin/.$1.version
  shift 3
  [[ -x $cache/bin/$name && $(cat "$stamp" 2>/dev/null) == "$version" ]] && return
  command -v "$compiler" >/dev/null || fail "building $name needs a current $compiler on PATH"
  say "building $name $version into $cache/bin"
  "$@"
  echo "$version" >"$stamp"
}
install_go_tool() { install_tool "${1##*/}" "$2" go env GOBIN="$cache/bin" go install "$1@$2"; }
install_crate() { install_tool "$1" "$2" cargo cargo install --quiet --root "$cache" "$1@$2"; }

# The package would make a database cluster and start its server. The tests want its programs alone.
install_postgresql() {
  [[ ! -x /usr/lib/postgresql/15/bin/pgbench ]] || return 0
  local setting=/etc/postgresql-common/createcluster.d/cephlet-setup.conf
  install -D -m 644 /dev/stdin $setting <<<'create_main_cluster = false'
  (
    trap 'rm $setting' EXIT
    install_packages postgresql-15
  )
}

# Debian 12 has it only in the package of the server, and installing that would start one.
unpack_promtool() {
  [[ ! -x $cache/bin/promtool ]] || return 0
  say "unpacking promtool from the Debian package prometheus into $cache/bin"
  local scratch
  scratch=$(mktemp -d)
  chown _apt "$scratch"
  (cd "$scratch" && { apt-get download -qq prometheus 2>/dev/null || { apt-get update -qq && apt-get download -qq prometheus; }; })
  dpkg-deb --extract "$scratch"/prometheus_*.deb "$scratch/files"
  install -D "$scratch/files/usr/bin/promtool" "$cache/bin/promtool"
  rm -r "$scratch"
}

((EUID == 0)) || fail "run this as root: it mounts file systems and attaches block devices"
[[ -c /dev/fuse ]] || fail "this machine has no /dev/fuse"

packages=(ceph-mon ceph-osd ceph-mds ceph-mgr ceph-base ceph-common e2fsprogs xfsprogs util-linux g++ make python3)
if [[ $purpose != demo ]]; then
  packages+=(ceph-fuse python3-rbd qemu-utils qemu-block-extra libnbd-bin fio user-mode-linux kmod iproute2)
  packages+=(attr strace git sqlite3 openssl libacl1-dev acl nftables liblmdb0 python3-lmdb)
fi
[[ $purpose != kernels ]] || packages+=(qemu-system-x86 busybox-static xz-utils)
[[ $purpose != bench ]] || packages+=(rbd-nbd)
[[ $purpose != reef ]] || packages+=(debootstrap patchelf)
[[ $purpose != tentacle ]] || packages+=(patchelf)
install_packages "${packages[@]}"

if [[ ! node_modules/.package-lock.json -nt package-lock.json ]]; then
  say "installing npm packages"
  npm ci --ignore-scripts --include=dev --no-audit --no-fund
fi
addon=build/Release/linux.node
if [[ ! -e $addon || -n $(find binding.gyp src/linux/native -newer $addon) ]]; then
  say "building the native addon"
  npx node-gyp rebuild --silent >/dev/null
fi
npm run --silent build

if [[ $purpose =~ ^(test|kernels|reef|tentacle)$ ]]; then
  install_postgresql
  install_crate pjdfstest 0.2.2
  install_crate fsx 0.3.2
fi
if [[ $purpose == kernels ]]; then
  for series in 6.1 6.12; do scripts/install-kernel.sh $series "$cache/linux-$series"; done
fi
if [[ $purpose =~ ^(test|reef|tentacle)$ ]]; then
  install_go_tool github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity v5.6.0
  test/e2e/tools/build.sh helm
  unpack_promtool
fi
[[ ! $purpose =~ ^(reef|tentacle)$ ]] || "scripts/install-$purpose.sh" "$cache/$purpose"
