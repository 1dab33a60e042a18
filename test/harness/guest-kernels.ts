/** The kernels that a guest can have, and how each is booted. Both ways emulate, so neither needs KVM. */
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { projectRoot, run, toolsDirectory } from './process.js';

export interface Machine {
  /** Shared by host and guest. */
  directory: string;
  /** The script that becomes process 1. */
  init: string;
  memory: string;
  tap: string;
  mac: string;
}

export interface GuestKernel {
  /** What the kernel calls its network interface. */
  device: string;
  /** Holds one directory for each release, as /lib/modules does. */
  modules: string;
  /** A command that process 1 runs before any job. */
  prepare?: string[];
  /** The host's command that runs the kernel, with its console on the standard output. */
  command(machine: Machine): Promise<string[]>;
}

/** Boots in seconds and computes at full speed, but has one processor and is slow at system calls. */
const userMode: GuestKernel = {
  device: 'vec0',
  modules: '/usr/lib/uml/modules',
  async command({ directory, init, memory, tap, mac }) {
    const shim = join(directory, 'whole-xstate.so');
    await run([
      'cc',
      '-O2',
      '-shared',
      '-fPIC',
      '-Wl,-z,now',
      '-o',
      shim,
      join(projectRoot, 'test/harness/whole-xstate.c'),
    ]);
    return [
      ...['env', `LD_PRELOAD=${shim}`, 'TMPDIR=/dev/shm', 'linux.uml', `mem=${memory}`],
      ...[`uml_dir=${directory}`, 'umid=kernel', 'root=/dev/root', 'rootfstype=hostfs', 'rw', `init=${init}`],
      ...['con=null', 'con0=null,fd:1', `vec0:transport=tap,ifname=${tap},mac=${mac},depth=128,gro=1`],
    ];
  },
};

/**
 * Debian's own build under qemu, with two processors. scripts/install-kernel.sh makes its files. Each look at a file of
 * the host's is slow, so it has /usr and the project read-only, and remembers what it has seen of them.
 */
function stock(series: string): GuestKernel {
  const files = join(dirname(toolsDirectory), `linux-${series}`);
  const share = (tag: string, path: string) =>
    `local,path=${path},mount_tag=${tag},security_model=passthrough,multidevs=remap`;
  return {
    device: 'eth0',
    modules: join(files, 'lib/modules'),
    prepare: ['mount', '-t', '9p', '-o', 'trans=virtio,msize=512000,cache=loose,ro', 'project', projectRoot],
    async command({ init, memory, tap, mac }) {
      if (!existsSync(join(files, 'initrd')))
        throw new Error(`Linux ${series} is missing: run scripts/setup.sh kernels`);
      return [
        ...[
          'qemu-system-x86_64',
          '-accel',
          'tcg',
          '-cpu',
          'qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes',
          '-smp',
          '2',
          '-m',
          memory,
        ],
        ...['-nodefaults', '-no-reboot', '-display', 'none', '-serial', 'stdio'],
        ...['-kernel', join(files, 'vmlinuz'), '-initrd', join(files, 'initrd')],
        ...['-append', `console=ttyS0 quiet panic=-1 mitigations=off guest_init=${init}`],
        ...['-virtfs', share('host', '/'), '-virtfs', share('usr', '/usr'), '-virtfs', share('project', projectRoot)],
        ...['-netdev', `tap,id=net,ifname=${tap},script=no,downscript=no`],
        ...['-device', `virtio-net-pci,netdev=net,mac=${mac},romfile=`],
      ];
    },
  };
}

export const GUEST_KERNELS = { '6.1-uml': userMode, '6.1': stock('6.1'), '6.12': stock('6.12') };

export type KernelName = keyof typeof GUEST_KERNELS;
