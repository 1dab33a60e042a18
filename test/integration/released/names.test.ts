import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import type { Command } from 'commander';
import { chartDirectory, helm } from '../../harness/helm.js';
import { attempt, projectRoot } from '../../harness/process.js';
import { Release } from '../../harness/released.js';

const release = await Release.build();
const json = (...path: string[]) => JSON.parse(readFileSync(join(...path), 'utf8'));

function assertKept(before: string[], now: string[], example: string) {
  assert.ok(before.includes(example), `the release's list lacks ${example}`);
  assert.deepEqual(
    before.filter((item) => !now.includes(item)),
    [],
  );
}

/** Each library entry point, as the file that package.json names for it then and now. */
const entryPoints = Object.entries<string>(json(release.root, 'package.json').exports)
  .filter(([, file]) => file.endsWith('.js'))
  .map(([name, file]) => ({
    name: name.slice(2),
    before: join(release.root, file),
    now: join(projectRoot, json(projectRoot, 'package.json').exports[name]),
  }));

test("the release's exported values exist", async () => {
  const values = async (when: 'before' | 'now') => {
    const lists = entryPoints.map(async (entry) =>
      Object.entries(await import(entry[when])).map(([name, value]) => `${entry.name}.${name}: ${typeof value}`),
    );
    return (await Promise.all(lists)).flat();
  };
  assertKept(await values('before'), await values('now'), 'rados.RadosClient: function');
});

/**
 * TypeScript holds two builds of a class with private members to be different types. `Shape` therefore blanks such a
 * class wherever another type mentions it, and each exported class is compared by itself.
 */
const COMPARISON = `
  type Members<T> = { [K in keyof T]: Shape<T[K]> };
  type Shape<T> = T extends Buffer | Error | AbortSignal | RegExp | Date ? T
    : T extends Promise<infer V> ? Promise<Shape<V>>
    : T extends AsyncGenerator<infer V> ? AsyncGenerator<Shape<V>>
    : T extends ReadonlyMap<infer K, infer V> ? ReadonlyMap<K, Shape<V>>
    : T extends (...args: infer A) => infer R ? (...args: Members<A>) => Shape<R>
    : T extends readonly unknown[] ? Members<T>
    : T extends { isSnapshotDirectory: boolean } ? any
    : T extends object ? ({ [K in keyof T]: T[K] } extends T ? Members<T> : any)
    : T;
  declare function members<T>(): Members<T>;`;

/** Members that a declaration shows only because the client's own modules share them. They are no part of the API. */
const INTERNAL: Record<string, string[]> = {
  RadosClient: ['messenger', 'monitors'],
  CephFs: ['client'],
  OpenFile: ['client', 'state', 'readAhead'],
  MountOptions: ['stateObserver'],
};
/** An inode is a handle. What it caches, and under which capabilities, is the client's business. */
const OF_AN_INODE = ['number', 'snapshot', 'isDirectory', 'isRegular', 'isLive', 'isSnapshotDirectory'];

test("the release's exported types exist, with their members, and its calls still type-check", async (t) => {
  const union = (names: string[]) => names.map((name) => `'${name}'`).join(' | ') || 'never';
  const declarations = (file: string) => readFileSync(file.replace(/\.js$/, '.d.ts'), 'utf8');
  const lines = entryPoints.flatMap(({ name: entry, before, now }) => {
    const exported = Array.from(declarations(before).matchAll(/^export (type )?\{(.*)\} from '(.*)'/gm));
    const checks = exported.flatMap(([, typesOnly, list, from]) =>
      Array.from(list.matchAll(/(type )?(\w+)/g), ([, isType, name]) => {
        const source = declarations(join(before, '..', from));
        const [, kind, generic] = new RegExp(`(class|interface|type) ${name}\\b(<)?`).exec(source) ?? [];
        const [old, current] = [`${entry}Before.${name}`, `${entry}Now.${name}`];
        const checked =
          typesOnly || isType ? [] : [`{ const _: ${shapeOf(kind, old)} = null! as ${shapeOf(kind, current)}; }`];
        if (!kind) return checked;
        const [oldType, newType] = [old, current].map((type) => (generic ? `${type}<unknown>` : type));
        const kept =
          name === 'Inode' ? union(OF_AN_INODE) : `Exclude<keyof ${oldType}, ${union(INTERNAL[name] ?? [])}>`;
        // A new member of an options object is no break, so plain types are compared where a call takes or gives them.
        return kind === 'class'
          ? [...checked, `{ const _: Members<Pick<${oldType}, ${kept}>> = members<${newType}>(); }`]
          : [`{ const _: keyof ${newType} = null! as ${kept}; }`];
      }).flat(),
    );
    return [`import * as ${entry}Before from '${before}';`, `import * as ${entry}Now from '${now}';`, ...checks];
  });
  assert.ok(lines.some((line) => line.includes('Pick<rbdBefore.Image,')));

  const directory = mkdtempSync(join(tmpdir(), 'cephlet-types-'));
  t.after(() => rmSync(directory, { recursive: true }));
  writeFileSync(join(directory, 'check.mts'), [...lines, COMPARISON].join('\n'));
  const typeRoots = [join(projectRoot, 'node_modules/@types')];
  const compilerOptions = { module: 'nodenext', strict: true, noEmit: true, skipLibCheck: true, typeRoots };
  const config = { compilerOptions: { ...compilerOptions, types: ['node'] }, files: ['check.mts'] };
  writeFileSync(join(directory, 'tsconfig.json'), JSON.stringify(config));
  const { status, stdout } = await attempt([join(projectRoot, 'node_modules/.bin/tsc'), '-p', directory]);
  const report = stdout.toString().replace(/^\S*check\.mts\((\d+),\d+\)/gm, (_, line) => lines[line - 1]);
  assert.equal(status, 0, report);
});

/** The type of an exported value. For a class that is its static members. */
function shapeOf(kind: string | undefined, name: string) {
  return kind === 'class' ? `Members<Omit<typeof ${name}, 'prototype'>>` : `Shape<typeof ${name}>`;
}

test("the release's commands take its flags, with the same defaults, and demand no new one", async () => {
  const commandsOf = (load: (path: string) => Promise<Record<string, () => Command>>) =>
    Promise.all(
      ['csi', 'engine', 'serve-nbd', 'mount', 'status', 'doctor'].map(async (name) => {
        const factory = `${name.replace('-nbd', 'Nbd')}Command`;
        return (await load(`cli/${name}.js`))[factory]();
      }),
    );
  const before = await commandsOf((path) => release.import(path));
  const now = await commandsOf((path) => import(join(projectRoot, 'dist', path)));
  const offers = (command: Command) =>
    command.options.flatMap(({ long, short, required, optional, defaultValue, argChoices = [] }) => {
      const flag = `${command.name()} ${long}`;
      return [
        `${flag} takes ${required ? 'a value' : optional ? 'a value or none' : 'no value'}`,
        ...(short ? [`${flag} is ${short}`] : []),
        ...(defaultValue === undefined ? [] : [`${flag} defaults to ${JSON.stringify(defaultValue)}`]),
        ...argChoices.map((choice) => `${flag} may be ${choice}`),
      ];
    });
  const demands = (command: Command) => [
    `${command.name()} needs ${command.registeredArguments.filter(({ required }) => required).length} arguments`,
    ...command.options.filter(({ mandatory }) => mandatory).map(({ long }) => `${command.name()} needs ${long}`),
  ];
  assertKept(before.flatMap(offers), now.flatMap(offers), 'csi --type may be rbd');
  assertKept(now.flatMap(demands), before.flatMap(demands), 'csi needs --type');
});

test("the release's chart values are all known, and its values.yaml renders this chart", async () => {
  const valuesOf = (chart: string) => {
    const schema = json(chart, 'values.schema.json');
    const walk = (node, path: string): string[] => {
      if (node.$ref) return walk(schema.definitions[node.$ref.split('/').at(-1)], path);
      return [
        path,
        ...(node.enum ?? []).map((choice: unknown) => `${path} = ${String(choice)}`),
        ...(node.items ? walk(node.items, `${path}[]`) : []),
        ...Object.entries(node.properties ?? {}).flatMap(([key, inner]) => walk(inner, `${path}.${key}`)),
      ];
    };
    return walk(schema, '');
  };
  const chart = join(release.root, 'charts/cephlet');
  assertKept(valuesOf(chart), valuesOf(chartDirectory), '.images.cephlet.tag');
  const site = ['--set=ceph.monitors={mon-a.example:3300}', '--set=ceph.existingSecret=cephlet-ceph'];
  assert.match(await helm('template', {}, `--values=${join(chart, 'values.yaml')}`, ...site), /kind: DaemonSet/);
});
