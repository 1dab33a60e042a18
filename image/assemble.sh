#!/bin/bash
# Assembles the image's files in DIR/root from Debian's packages and npm alone, and checks them. Both the Containerfile
# and `npm run image` use it. A part that DIR already holds is kept until its inputs change.
# Needs root, mmdebstrap, a C compiler, make and python3, and the checkout's own node_modules.
set -euo pipefail
umask 022

NODE_VERSION=26.15.1
# Bookworm's mkfs defaults suit any kernel from 5.10 on; trixie's XFS needs 5.19.
DEBIAN_SUITE=bookworm
DEBIAN_PACKAGES=e2fsprogs,xfsprogs,util-linux,mount,kmod,coreutils,dash,libstdc++6,libatomic1
# Only xfs_scrub and the packages' install scripts use these, so apt is told that they are there.
UNWANTED_PACKAGES=(python3 libicu72 dpkg debconf dmsetup)
LIMIT_BYTES=250000000

source=$(realpath "$(dirname "$0")/..")
work=$(realpath -m "${1:?usage: assemble.sh DIR}")
root=$work/root
app=$root/opt/cephlet
fail() { echo "image: $*" >&2; exit 1; }

# when_changed PART INPUT... runs the function PART unless it last ran on the same inputs.
when_changed() {
  local part=$1 inputs
  inputs=$(cd "$source" && find image/assemble.sh "${@:2}" -type f | sort | xargs cat | sha256sum)
  [[ $(cat "$work/$part.inputs" 2>/dev/null) == "$inputs" ]] && return
  echo "image: assembling the $part" >&2
  rm -f "$work/$part.inputs"
  "$part"
  echo "$inputs" >"$work/$part.inputs"
}

system() {
  rm -rf "$root" "$work/node" "$work"/*.inputs
  for package in "${UNWANTED_PACKAGES[@]}"; do
    printf '%s\n' "Package: $package" 'Status: install ok installed' 'Version: 99:0' 'Multi-Arch: allowed' \
      "Architecture: $(dpkg --print-architecture)" ''
  done >"$work/status"
  # Each package's control file goes to status.d, where vulnerability scanners look.
  mmdebstrap --quiet --mode=chrootless --skip=check/chrootless --variant=extract --include="$DEBIAN_PACKAGES" \
    --setup-hook="upload '$work/status' /var/lib/dpkg/status" \
    --extract-hook='mkdir "$1/status.d" && for deb in "$1"/var/cache/apt/archives/*.deb; do
      dpkg-deb --field "$deb" >"$1/status.d/$(dpkg-deb --field "$deb" Package)"; done' \
    "$DEBIAN_SUITE" "$root"
  rm -rf "${root:?}"/{dev,var,etc/{apt,dpkg,hostname,resolv.conf},usr/share/{info,locale,man},usr/lib/*/gconv}
  rm -f "$root"/{,usr/}sbin/xfs_scrub*
  find "$root/usr/share/doc" -type f ! -name copyright -delete
  find "$root" -type f -perm /6000 -exec chmod ug-s {} +
  mkdir -p "$root"/{dev,proc,run,sys,tmp,usr/local/bin,var/lib/dpkg,usr/share/doc/node} "$work/node"
  chmod 1777 "$root/tmp"
  mv "$root/status.d" "$root/var/lib/dpkg/"
  ln -s ../run "$root/var/run"
  printf '%s\n' root:x:0:0::/:/bin/sh cephlet:x:65532:65532::/:/bin/sh >"$root/etc/passwd"
  printf '%s\n' root:x:0: cephlet:x:65532: >"$root/etc/group"

  (cd "$work/node" && npm pack --silent "node-linux-$(node -p process.arch)@$NODE_VERSION" >/dev/null)
  tar -xf "$work"/node/*.tgz -C "$work/node" --strip-components=1 --no-same-owner
  strip -o "$root/usr/local/bin/node" "$work/node/bin/node"
  cp "$work/node/LICENSE" "$root/usr/share/doc/node/copyright"
  ln -s /opt/cephlet/dist/cli/main.js "$root/usr/local/bin/cephlet"
}

dependencies() {
  mkdir -p "$app"
  cp "$source"/{package.json,package-lock.json,LICENSE} "$app"
  (cd "$app" && npm ci --silent --omit=dev --ignore-scripts && npm remove --silent --omit=dev --ignore-scripts node-gyp)
  rm -rf "$app"/{package-lock.json,node_modules/@types}
  find "$app/node_modules" -type f -regextype egrep -regex '.*\.([cm]?ts|map|md|bare)' ! -iname 'licen[cs]e*' -delete
  find "$app/node_modules" -type d -empty -delete
}

addon() {
  rm -rf "$work/addon" "$app/build"
  mkdir -p "$work/addon" "$app/build/Release"
  (cd "$source" && cp -r --parents binding.gyp src/linux/native "$work/addon")
  "$source/node_modules/.bin/node-gyp" rebuild --silent --directory "$work/addon" --nodedir "$work/node"
  cp "$work"/addon/build/Release/*.node "$app/build/Release"
}

program() {
  rm -rf "${app:?}"/{dist,proto}
  "$source/node_modules/.bin/tsc" -p "$source" --outDir "$app/dist" --noCheck --declaration false \
    --incremental false --tsBuildInfoFile null
  chmod +x "$app/dist/cli/main.js"
  cp -r "$source/proto" "$app"
}

check() {
  local bytes foreign
  inside() { PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin chroot "$root" "$@" &>"$work/check.log" || fail "$*: $(<"$work/check.log")"; }
  for tool in mkfs.ext4 e2fsck dumpe2fs mkfs.xfs xfs_growfs xfs_repair blkid modprobe; do inside "$tool" -V; done
  inside test -x /sbin/resize2fs
  inside cephlet --help
  inside node -e 'require(process.argv[1])' "/opt/cephlet/build/Release/$(ls "$app/build/Release")"
  foreign=$(cd "$root" && find . -path ./opt/cephlet/dist -prune -o -regextype egrep \
    -regex '.*/(lib)?(ceph|cephfs|rados|rbd)([-_.0-9][^/]*)?' -print)
  [[ -z $foreign ]] || fail "these files look like Ceph's: $foreign"
  bytes=$(du -s --block-size=1 "$root" | cut -f1)
  ((bytes < LIMIT_BYTES)) || fail "$((bytes / 1000000)) MB unpacked is over the limit of $((LIMIT_BYTES / 1000000)) MB"
  echo "image: $((bytes / 1000000)) MB unpacked" >&2
}

((EUID == 0)) || fail 'run this as root: the files belong to root, and are checked in a chroot'
command -v mmdebstrap >/dev/null || fail "install Debian's mmdebstrap first"
mkdir -p "$work"
when_changed system
when_changed dependencies package.json package-lock.json
when_changed addon binding.gyp src/linux/native
program
check
