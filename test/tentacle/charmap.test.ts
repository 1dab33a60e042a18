import assert from 'node:assert/strict';
import { after, describe, test } from 'node:test';
import { Scratch } from '../harness/cephfs.js';
import { sharedCluster } from '../harness/test-cluster.js';

const cluster = await sharedCluster();

const NAMES = [
  'ReadMe.TXT',
  'Stra\u00dfe',
  'Caf\u00e9',
  'A\u030angstro\u0308m',
  '\u039f\u0394\u039f\u03a3',
  '\ufb01le\u2460',
  '\u0130\u0131',
  '\uab70\u13a0',
];
const SETTINGS = {
  'ignores case': [['casesensitive', '0']],
  'ignores case, in NFKC': [
    ['normalization', 'nfkc'],
    ['casesensitive', '0'],
  ],
  'normalises to NFD': [['normalization', 'nfd']],
  'normalises to NFC': [['normalization', 'nfc']],
};

/** What a client sees and may do in the directory. Names are in hex, so that nothing on the way can normalise them. */
const SURVEY = `
import unicodedata
def outcome(call):
  try: return call()
  except OSError as error: return error.errno
def survey(d):
  forms = lambda n: [n, n.upper(), n.lower(), *(unicodedata.normalize(form, n) for form in ('NFC', 'NFD', 'NFKD'))]
  return [sorted(name.hex() for name in os.listdir(d.encode())), [[outcome(lambda: get(f'{d}/{form}')) for form in forms(n)] for n in NAMES]]
def fill(d):
  for index, name in enumerate(NAMES): put(f'{d}/{name}', b'%d' % index)
  os.mkdir(f'{d}/Sub'); os.symlink('x', f'{d}/Sub/Link'); os.link(f'{d}/{NAMES[0]}', f'{d}/Sub/Hard'); os.mkfifo(f'{d}/Sub/Old')
  os.rename(f'{d}/Sub/Old', f'{d}/Sub/N\\u00c9w')
  return [outcome(lambda: os.mkdir(f'{d}/SUB')), outcome(lambda: os.mkdir(d.encode() + b'/\\xff')), outcome(lambda: os.unlink(f'{d}/Sub/LINK'))]
`;

describe('a directory that', async () => {
  const scratch = await Scratch.create(cluster);
  after(() => scratch.remove());
  const [ours, theirs] = (await Promise.all([scratch.mount(), scratch.cephFuse()])).map((mounted) => mounted.program());
  for (const program of [ours, theirs]) await program.run(`NAMES = ${JSON.stringify(NAMES)}${SURVEY}`);

  for (const [index, [title, settings]] of Object.entries(SETTINGS).entries()) {
    test(`${title} is the same for us as for ceph-fuse, whichever fills it`, async () => {
      const outcomes: unknown[] = [];
      for (const [name, writer] of Object.entries({ ours, theirs })) {
        const directory = `'${name}${index}'`;
        await writer.run(`os.mkdir(${directory})`);
        for (const [key, value] of settings)
          await writer.run(`os.setxattr(${directory}, 'ceph.dir.${key}', b'${value}')`);
        const results = await writer.run(`fill(${directory})`);
        for (const reader of [ours, theirs])
          outcomes.push([results, await reader.run(`[survey(${directory}), survey(${directory} + '/Sub')]`)]);
      }
      for (const outcome of outcomes) assert.deepEqual(outcome, outcomes.at(-1));
    });
  }
});
