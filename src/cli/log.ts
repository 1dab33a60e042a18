import { Option, type Command } from 'commander';
import { destination, pino, stdTimeFunctions, type Logger } from 'pino';
import { redact } from '../ceph/support/redact.js';

export interface LogOptions {
  logLevel: string;
}

export function withLogOption(command: Command): Command {
  const levels = ['debug', 'info', 'warn', 'error', 'silent'];
  return command.addOption(
    new Option('--log-level <level>', 'the least that is logged').choices(levels).default('info'),
  );
}

/** JSON lines on standard error, with whatever has the form of a cephx key hidden. */
export function createLog({ logLevel }: LogOptions): Logger {
  const formatters = { level: (level: string) => ({ level }) };
  const hooks = { streamWrite: (line: string) => redact(line) };
  return pino({ level: logLevel, base: null, timestamp: stdTimeFunctions.isoTime, formatters, hooks }, destination(2));
}
