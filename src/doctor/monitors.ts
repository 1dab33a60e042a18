/** The key, and each monitor. Every attempt is a client of its own, since a login belongs to one monitor. */
import { Unproven } from '../ceph/auth/errors.js';
import { parseKey } from '../ceph/auth/key.js';
import { Tickets } from '../ceph/auth/tickets.js';
import { formatEndpoint, type EntityAddress } from '../ceph/encoding/address.js';
import { AuthRejected } from '../ceph/messenger/channel.js';
import { Messenger } from '../ceph/messenger/messenger.js';
import { refusalCause } from '../ceph/mon/hunt.js';
import { parseMonitors, resolveSeed, V1_PORT, V2_PORT, type MonitorSeed } from '../ceph/mon/monitor-addresses.js';
import { MonitorClient } from '../ceph/mon/monitor-client.js';
import type { Credentials } from '../ceph/rados/index.js';
import { CephError, toError } from '../ceph/support/errors.js';
import { silentLog } from '../ceph/support/log.js';
import { waitFor } from '../ceph/support/wait.js';
import type { Deadline } from './examination.js';
import { about, commandLine, softened, type Finding } from './finding.js';
import { judge, knock, preferredAddress, type Answer } from './reach.js';

/** A configured address, with the answer to its lookup or to our knock. */
interface Attempt {
  address: EntityAddress;
  answer: Promise<Answer>;
}

export interface MonitorLogin {
  messenger: Messenger;
  monitors: MonitorClient;
}

const UNNAMED = { type: 'mon', name: 'mon' } as const;

export class MonitorSurvey {
  /** By endpoint, so that a silent monitor is waited for once. */
  readonly #answers = new Map<string, Promise<Answer>>();
  readonly #seeds: MonitorSeed[];
  readonly #configured: Promise<Attempt[]>[];

  constructor(
    private readonly credentials: Credentials,
    private readonly deadline: Deadline,
  ) {
    this.#seeds = parseMonitors(credentials.monitors);
    this.#configured = this.#seeds.map((seed) => this.#try(seed));
  }

  /** Resolves as soon as one configured monitor lets us in, or once all have failed. */
  async anyAccepts(): Promise<boolean> {
    const accepted = async ({ answer }: Attempt): Promise<void> => {
      const { error } = await answer;
      if (error) throw error;
    };
    return Promise.any(this.#configured.map(async (attempts) => Promise.any((await attempts).map(accepted)))).then(
      () => true,
      () => false,
    );
  }

  /** Why no monitor let us in. */
  async explainRefusal(): Promise<Finding[]> {
    const { user } = this.credentials;
    const verdicts = about('key', `client.${user}`);
    const attempts = await this.#settled();
    const refuser = attempts.find(({ answer }) => answer.error instanceof AuthRejected);
    const unreached = attempts
      .filter(({ answer }) => !(answer.error instanceof AuthRejected))
      .map(({ address, answer }) => judge(UNNAMED, address, answer));
    if (!refuser) {
      const answered = attempts.some(({ answer }) => answer.error instanceof Unproven);
      return [
        verdicts.skipped(answered ? 'no monitor proved that it knows the key' : 'no monitor answered'),
        ...unreached,
      ];
    }
    const cause = refusalCause(this.#newMessenger().tickets.key);
    const refusal = verdicts.failed(`the monitor at ${formatEndpoint(refuser.address)} refused it: ${cause}`, {
      fix:
        'This prints the key that belongs in the Secret or keyring, and the caps, which must have a line for mon. ' +
        'If both are right, `ceph mon dump` shows the allowed types as auth_allowed_ciphers, on a Ceph that has several.',
      commands: [commandLine('ceph', 'auth', 'get', `client.${user}`)],
    });
    return [refusal, ...unreached.map(softened)];
  }

  /** Goes only as far as a key without caps can, which RadosClient does not. The caller closes `monitors`. */
  async logIn(): Promise<MonitorLogin> {
    const messenger = this.#newMessenger();
    const monitors = new MonitorClient(messenger, messenger.tickets, () => this.#seeds, silentLog);
    try {
      await monitors.start(this.deadline());
      return { messenger, monitors };
    } catch (error) {
      monitors.close(new CephError('ENOTCONN', 'the client did not connect'));
      throw error;
    }
  }

  /** Each monitor of the cluster's own map, and then each configured address that is none of theirs. */
  async checkEach({ messenger, monitors: { members } }: MonitorLogin): Promise<Finding[]> {
    const known = members.flatMap(({ addresses }) => addresses);
    const checking = members.map(({ name, addresses }) => this.#checkMember(messenger, name, addresses));
    const strangers = (await this.#settled())
      .filter(({ address }) => !known.some((other) => standsFor(address, other)))
      .map(({ address, answer }) => {
        if (!answer.error) return judge(UNNAMED, address, answer);
        const cause = `configured, but not in the cluster's monitor map: ${answer.error.message}`;
        const fix = `Configure the cluster's own: ${known.map(formatEndpoint).join(', ')}.`;
        return about('mon', UNNAMED.name, formatEndpoint(address)).warning(cause, { fix });
      });
    return [...(await Promise.all(checking)).flat(), ...strangers];
  }

  async #checkMember(messenger: Messenger, name: string, addresses: EntityAddress[]): Promise<Finding[]> {
    const check = async (address: EntityAddress): Promise<Finding> =>
      judge({ type: 'mon', name }, address, await this.#knock(address));
    const preferred = preferredAddress(messenger, addresses);
    if (!preferred) return [];
    const others = addresses.filter((address) => address !== preferred).map(check);
    const first = await check(preferred);
    if (first.status === 'ok') return [first];
    // Unlike other daemons, a monitor is tried at each of its addresses.
    const fallback = (await Promise.all(others)).find(({ status }) => status === 'ok');
    return fallback ? [softened(first), fallback] : [first];
  }

  async #try(seed: MonitorSeed): Promise<Attempt[]> {
    try {
      const addresses = await waitFor(resolveSeed(seed), 'DNS', this.deadline().signal);
      return addresses.map((address) => ({ address, answer: this.#knock(address) }));
    } catch (thrown) {
      const error = new CephError('ENXIO', `its name does not resolve: ${toError(thrown).message}`);
      return [{ address: seed, answer: Promise.resolve({ error }) }];
    }
  }

  async #settled(): Promise<{ address: EntityAddress; answer: Answer }[]> {
    const attempts = (await Promise.all(this.#configured)).flat();
    return Promise.all(attempts.map(async ({ address, answer }) => ({ address, answer: await answer })));
  }

  #knock(address: EntityAddress): Promise<Answer> {
    const endpoint = formatEndpoint(address);
    let answer = this.#answers.get(endpoint);
    if (!answer) {
      const messenger = this.#newMessenger();
      answer = knock(messenger, { peer: UNNAMED, address, login: messenger.tickets.newLogin() }, this.deadline);
      this.#answers.set(endpoint, answer);
    }
    return answer;
  }

  #newMessenger(): Messenger {
    const { user, key, modes } = this.credentials;
    return new Messenger(new Tickets(user, key === undefined ? undefined : parseKey(key)), modes, silentLog);
  }
}

/** A host that is configured without a port stands for both standard ones, of which a monitor may have only one. */
function standsFor(configured: EntityAddress, known: EntityAddress): boolean {
  const isStandard = ({ port }: EntityAddress): boolean => port === V1_PORT || port === V2_PORT;
  return configured.host === known.host && (configured.port === known.port || [configured, known].every(isStandard));
}
