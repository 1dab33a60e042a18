import { Command, InvalidArgumentError, type ErrorOptions, type ParseOptionsResult } from 'commander';
import { redact } from '../ceph/support/redact.js';
import { parseBoolean } from '../csi/parameters.js';

/** A command that also takes its long options with one dash, as a Go program does. */
export class GoStyleCommand extends Command {
  /** Commander repeats an unknown flag with its value, and a pod's log would keep that. */
  override error(message: string, options?: ErrorOptions): never {
    return super.error(redact(message.replace(/(unknown option '[^=']*)=.*'/s, "$1'")), options);
  }

  override parseOptions(args: string[]): ParseOptionsResult {
    const isLong = (arg: string): boolean => this.options.some(({ long }) => long === `-${arg.split('=')[0]}`);
    return super.parseOptions(args.map((arg) => (isLong(arg) ? `-${arg}` : arg)));
  }
}

/** For switches that are spelled `--nodeserver=true`. */
export function boolean(text: string): boolean {
  const value = parseBoolean(text);
  if (value === undefined) throw new InvalidArgumentError('Use true or false.');
  return value;
}
