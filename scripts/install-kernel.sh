#!/bin/bash
# Unpacks Debian's newest stock kernel of a series for test/harness/guest-kernels.ts, and installs nothing on this machine.
#   install-kernel.sh SERIES DIRECTORY
# DIRECTORY gets vmlinuz, lib/modules, and an initrd that makes the host's files the guest's root.
set -euo pipefail
series=$1 directory=$2
[[ ! -e $directory/initrd ]] || exit 0

newest() { apt-cache pkgnames "linux-image-$series." | { grep -E '[0-9]-amd64$' || true; } | sort -V | tail -1; }
apt-get update -qq
package=$(newest)
[[ -n $package ]] || { echo "setup: apt knows no Linux $series for amd64; Debian 12 has it in bookworm-security" >&2; exit 1; }
echo "setup: unpacking the Debian package $package into $directory" >&2

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chown _apt "$scratch"
cd "$scratch"
apt-get download -qq "$package"
mkdir -p files initrd/{bin,host,modules}
dpkg-deb --fsys-tarfile ./*.deb |
  tar -xC files --exclude='*/kernel/sound' --exclude='*/drivers/'{gpu,media,scsi,infiniband,net/ethernet,net/wireless}

rm -rf "$directory"
mkdir -p "$directory/lib"
mv files/boot/vmlinuz-* "$directory/vmlinuz"
mv "$(find files -type d -path '*/lib/modules')" "$directory/lib"
release=$(ls "$directory/lib/modules")
depmod -b "$directory" "$release"

# The numbers keep the order in which the modules depend on each other.
number=10
for module in $(modprobe -d "$directory" -S "$release" --show-depends -a virtio_pci virtio_net 9pnet_virtio 9p |
  awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
  number=$((number + 1))
  xz -dcf "$module" >"initrd/modules/$number.ko"
done
cp /bin/busybox initrd/bin
cat >initrd/init <<'INIT'
#!/bin/busybox sh
set -e
for module in /modules/*; do busybox insmod "$module"; done
busybox mount -t 9p -o trans=virtio,msize=512000,cache=mmap host /host
# Programs start many times faster when the guest may remember their files.
busybox mount -t 9p -o trans=virtio,msize=512000,cache=loose,ro usr /host/usr
busybox mount -t devtmpfs dev /host/dev
exec busybox switch_root /host "$guest_init"
INIT
chmod +x initrd/init
(cd initrd && find . | busybox cpio -o -H newc 2>/dev/null) >"$directory/initrd.new"
mv "$directory/initrd.new" "$directory/initrd"
