import type { IncomingMessage } from '../messenger/message.js';
import type { MonitorClient } from '../mon/monitor-client.js';
import { OsdMap } from '../osdmap/index.js';
import { Condition, type CallOptions } from '../support/wait.js';
import { decodeMapUpdate, OsdMessageType } from './osd-messages.js';

export interface MapListener {
  /** Called for every epoch. `skipped` says that the epochs since the last call will never be seen. */
  onEpoch?(map: OsdMap, skipped: boolean): void;
  /** Called when the maps at hand have all been applied. */
  onSettled?(map: OsdMap): void;
}

/** Keeps the OSD map current from a standing subscription, and from the maps that OSDs pass on. */
export class MapFeed {
  #map: OsdMap | undefined;
  #failure: Error | undefined;
  readonly #changed = new Condition();
  readonly #listeners = new Set<MapListener>();

  constructor(private readonly monitors: MonitorClient) {
    monitors.onMessage(OsdMessageType.map, (message) => this.receive(message));
    monitors.subscribe('osdmap', () => (this.#map ? this.#map.epoch + 1 : 0));
  }

  /** Available once `waitFor` has resolved for any epoch. */
  get current(): OsdMap {
    return this.#map!;
  }

  listen(listener: MapListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  receive(message: IncomingMessage): void {
    const { fsid, incrementals, fullMaps } = decodeMapUpdate(message);
    if (fsid !== this.monitors.fsid) return;
    const before = this.#map;
    try {
      for (const epoch of [...incrementals.keys(), ...fullMaps.keys()].sort((a, b) => a - b)) {
        this.#advance(epoch, incrementals.get(epoch), fullMaps.get(epoch));
      }
    } finally {
      if (this.#map !== before) {
        for (const listener of this.#listeners) listener.onSettled?.(this.current);
        this.#changed.notify();
      }
    }
  }

  /** An incremental that does not follow our map is left for the subscription to deliver in its turn. */
  #advance(epoch: number, incremental: Buffer | undefined, full: Buffer | undefined): void {
    const previous = this.#map;
    if (previous && epoch <= previous.epoch) return;
    const follows = previous?.epoch === epoch - 1;
    if (follows && incremental) this.#map = previous.applyIncremental(incremental);
    else if (full) this.#map = OsdMap.decode(full);
    else return;
    for (const listener of this.#listeners) listener.onEpoch?.(this.#map, !follows);
  }

  waitFor(epoch: number, { signal }: CallOptions = {}): Promise<void> {
    const arrived = (): boolean => {
      if (this.#map && this.#map.epoch >= epoch) return true;
      if (this.#failure) throw this.#failure;
      return false;
    };
    return this.#changed.until(arrived, () => `OSD map ${epoch} from ${this.monitors.describe()}`, signal);
  }

  async waitForLatest(options: CallOptions = {}): Promise<void> {
    await this.waitFor(await this.monitors.latestVersion('osdmap', options), options);
  }

  close(reason: Error): void {
    this.#failure = reason;
    this.#changed.notify();
  }
}
