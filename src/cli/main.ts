#!/usr/bin/env node
import { Command } from 'commander';
import { toError } from '../ceph/support/errors.js';
import { csiCommand } from './csi.js';
import { doctorCommand } from './doctor.js';
import { engineCommand } from './engine.js';
import { mountCommand } from './mount.js';
import { serveNbdCommand } from './serve-nbd.js';
import { statusCommand } from './status.js';
import { version } from './version.js';

const program = new Command('cephlet').description('A Kubernetes CSI driver for Ceph').version(version);
for (const command of [csiCommand, engineCommand, serveNbdCommand, mountCommand, statusCommand, doctorCommand])
  program.addCommand(command());

try {
  await program.parseAsync();
} catch (error) {
  process.stderr.write(`cephlet: ${toError(error).message}\n`);
  process.exit(1);
}
