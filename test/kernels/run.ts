// `npm run test:kernels`: the CephFS tests in their long forms, on each kernel. See docs/testing.md.
import { once } from 'node:events';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { release } from 'node:os';
import { basename, join } from 'node:path';
import { Command, Option } from 'commander';
import { GUEST_KERNELS, type KernelName } from '../harness/guest-kernels.js';
import { countOf, needsHost, TestGuest, type FileOptions } from '../harness/guest-tests.js';
import { start } from '../harness/process.js';

const SUITES = 'test/integration/cephfs';

/** Only these mount through test/harness/two-mounts.ts, which can take the kernel's client. */
const JUDGES = /\/(programs|two-mounts)[^/]*$/;

/** Unless they are asked for, a guest leaves these out, so that its run stays short. */
const LEFT_TO_THE_HOST: Record<string, string> = {
  'decoders.test.ts': 'it mounts nothing of ours',
  'library.test.ts': 'it mounts nothing of ours',
  'session.test.ts': 'it mounts nothing of ours',
  'programs-postgresql.test.ts': 'it is slow there; name it to run it',
};

const program = new Command('npm run test:kernels --')
  .argument('[filter...]', `test files, folders of them, or patterns for the names of tests (default: ${SUITES})`)
  .addOption(
    new Option('--kernel <name>', 'this kernel alone (default: 6.1, 6.12 and host)').choices([
      ...Object.keys(GUEST_KERNELS),
      'host',
    ]),
  )
  .addOption(
    new Option('--client <name>', "with kernel, Linux's own client is judged")
      .choices(['cephlet', 'kernel'])
      .default('cephlet'),
  )
  .option('--short', 'the short forms, without CPU load')
  .parse();
const flags = program.opts<{ kernel?: KernelName | 'host'; client: string; short?: boolean }>();

function testFiles(path: string) {
  if (statSync(path).isFile()) return [path];
  return readdirSync(path).flatMap((name) => (name.endsWith('.test.ts') ? [join(path, name)] : []));
}

const paths = program.args.filter((filter) => existsSync(filter));
const patterns = program.args.filter((filter) => !paths.includes(filter));
const files = (paths.length > 0 ? paths : [SUITES])
  .flatMap(testFiles)
  .filter((file) => flags.client === 'cephlet' || JUDGES.test(file));
if (files.length === 0) program.error('no test file fits these arguments');
if (flags.client === 'kernel' && flags.kernel === 'host') program.error("--client kernel needs a guest's kernel");
const kernels = flags.kernel
  ? [flags.kernel]
  : (['6.1', '6.12', ...(flags.client === 'cephlet' ? ['host' as const] : [])] as const);

const options: FileOptions = {
  name: patterns.join('|') || undefined,
  env: { CEPHLET_TEST_FORM: flags.short ? 'short' : 'long', CEPHLET_TEST_CLIENT: flags.client },
};
const summary: string[] = [];
let failed = false;

/** Runs the files one at a time, so that the load of one does not fall on another. Returns how many tests passed. */
async function runEach(
  kernel: string,
  chosen: string[],
  runFile: (file: string) => Promise<{ status: number; output: string }>,
) {
  let passed = 0;
  for (const file of chosen) {
    console.log(`\n# ${kernel}: ${file}`);
    const began = Date.now();
    const { status, output } = await runFile(file);
    const counts = ['pass', 'fail', 'cancelled', 'skipped']
      .map((kind) => `${countOf(kind, output)} ${kind}`)
      .join(', ');
    summary.push(
      `${kernel}: ${file}: ${status === 0 ? 'ok' : 'FAILED'} in ${Math.round((Date.now() - began) / 1000)} s (${counts})`,
    );
    failed ||= status !== 0;
    passed += countOf('pass', output);
  }
  return passed;
}

async function follow(command: string[], env?: NodeJS.ProcessEnv) {
  const child = start(command, { stdio: ['ignore', 'pipe', 'inherit'], env });
  let output = '';
  child.stdout!.setEncoding('utf8').on('data', (text) => {
    output += text;
    process.stdout.write(text);
  });
  return { status: (await once(child, 'close'))[0] as number, output };
}

function onHost() {
  const run = [
    process.execPath,
    '--import',
    'tsx',
    'test/run.ts',
    ...(options.name ? [`--test-name-pattern=${options.name}`] : []),
  ];
  // Such a file says nothing about the host's kernel that `npm test` does not.
  const chosen = files.filter((file) => !file.includes('old-kernel'));
  return runEach(`host (${release()})`, chosen, (file) => follow([...run, file], options.env));
}

async function inGuest(kernel: KernelName) {
  const obstacle = (file: string) =>
    needsHost(file) ?? (paths.length === 0 ? LEFT_TO_THE_HOST[basename(file)] : undefined);
  for (const file of files.filter(obstacle)) summary.push(`${kernel}: ${file}: not run, as ${obstacle(file)}`);
  const guest = new TestGuest();
  try {
    console.log(`# booted Linux ${await guest.start(kernel)}`);
    const chosen = files.filter((file) => !obstacle(file));
    return await runEach(kernel, chosen, (file) =>
      guest.runFile(file, { ...options, onOutput: (bytes) => process.stdout.write(bytes) }),
    );
  } finally {
    await guest.remove();
  }
}

// The clusters and guests clean up as the process exits, which the default action of a signal would skip.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

for (const kernel of kernels) {
  const passed = await (kernel === 'host' ? onHost() : inGuest(kernel)).catch((error: unknown) => console.error(error));
  if (passed) continue;
  failed = true;
  summary.push(`${kernel}: FAILED, as ${passed === 0 ? 'no test passed' : 'the run broke off'}`);
}
console.log(`\n${summary.join('\n')}`);
process.exitCode = failed ? 1 : 0;
