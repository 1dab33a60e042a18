#!/usr/bin/env node
import { Command } from 'commander';
import { toError } from '../ceph/support/errors.js';

const program = new Command('cephlet').description('A Kubernetes CSI driver for Ceph');

try {
  await program.parseAsync();
} catch (error) {
  process.stderr.write(`cephlet: ${toError(error).message}\n`);
  process.exit(1);
}
