import { Command, InvalidArgumentError, type ParseOptionsResult } from 'commander';
import { parseBoolean } from '../csi/parameters.js';

/** A command that also takes its long options with one dash, as a Go program does. */
export class GoStyleCommand extends Command {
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
