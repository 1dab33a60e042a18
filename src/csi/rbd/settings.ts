import { chooseFeatures, Layout, type ImageOptions } from '../../ceph/rbd/index.js';
import type { WireMode } from '../../ceph/rados/index.js';
import { toError } from '../../ceph/support/errors.js';
import { parseClientOptions } from '../client-options.js';
import type { ClusterConfig } from '../config.js';
import { refuseCredentials } from '../credentials-in-options.js';
import { invalid } from '../errors.js';
import { splitList, type Parameters } from '../parameters.js';

const QOS_PARAMETERS = /^((base|max)(Read|Write)?(Iops|Bps)|((read|write)(Iops|Bps)|iops|bps)PerGiB)$/;
const DEFAULT_ORDER = 22;

export interface NodeSettings {
  mkfsOptions: string[] | undefined;
  modes: WireMode[] | undefined;
}

/** What a class passes on to its volumes' nodes. Any `mounter` is accepted, since cephlet is the only one. */
export function parseNodeSettings(parameters: Parameters): NodeSettings {
  parameters.refuseEncryption();
  parameters.refuse(QOS_PARAMETERS, 'cephlet does not limit I/O');
  const [map] = ['mapOptions', 'unmapOptions'].map((key) =>
    parseClientOptions(parameters.field(key), splitMapOptions(parameters, key), 'device'),
  );
  refuseCredentials(parameters.field('mkfsOptions'), parameters.values.mkfsOptions ?? '');
  const mkfsOptions = parameters.values.mkfsOptions?.split(' ').filter(Boolean);
  return { mkfsOptions: mkfsOptions?.length ? mkfsOptions : undefined, modes: map?.modes };
}

/** `krbd:a,b;nbd:c`, where a part with no prefix is krbd's. */
function splitMapOptions(parameters: Parameters, key: string): string[] {
  return (parameters.values[key] ?? '').split(';').flatMap((part) => {
    const [, mounter = 'krbd', options = ''] = /^\s*(?:([^:=,]*):)?(.*)$/s.exec(part) ?? [];
    if (mounter !== 'krbd' && mounter !== 'nbd')
      throw parameters.invalid(key, 'has a prefix other than "krbd:" and "nbd:"');
    return splitList(options);
  });
}

/** config.json decides the namespace. ceph-csi passes over one that is named anywhere else. */
export function checkNamespace(parameters: Parameters, { namespace }: ClusterConfig): void {
  if ((parameters.values.radosNamespace || namespace) === namespace) return;
  throw parameters.invalid('radosNamespace', `differs from config.json's, "${namespace}"`);
}

export function parseImageOptions(parameters: Parameters): ImageOptions {
  const [objectSize, stripeUnit, stripeCount] = ['objectSize', 'stripeUnit', 'stripeCount'].map((key) =>
    parameters.positiveInteger(key),
  );
  const order = objectSize && Math.log2(objectSize);
  if (order !== undefined && (2 ** Math.round(order) !== objectSize || order < 12 || order > 25)) {
    throw parameters.invalid('objectSize', 'must be a power of two from 4096 to 33554432');
  }
  if ((stripeUnit === undefined) !== (stripeCount === undefined)) {
    throw parameters.invalid('stripeUnit', 'and stripeCount must be given together');
  }
  blame('parameters', () => new Layout(order ?? DEFAULT_ORDER, stripeUnit, stripeCount));
  const named = parameters.optional('imageFeatures') !== undefined;
  const features = named
    ? blame(parameters.field('imageFeatures'), () => chooseFeatures(parameters.list('imageFeatures')))
    : undefined;
  return { features, order, stripeUnit, stripeCount };
}

function blame<T>(field: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw invalid(`${field}:`, toError(error).message.replace(/^features: /, ''));
  }
}
