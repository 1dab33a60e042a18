import type { Service } from './call.js';
import type { IdentityCalls } from './messages.js';
import type { DriverOptions } from './options.js';

export function identityService({
  driverName,
  version,
  controller,
  domainLabels,
}: DriverOptions): Service<IdentityCalls> {
  const capabilities = [
    ...(controller ? [{ service: { type: 'CONTROLLER_SERVICE' } }] : []),
    ...(domainLabels.length > 0 ? [{ service: { type: 'VOLUME_ACCESSIBILITY_CONSTRAINTS' } }] : []),
    { volumeExpansion: { type: 'ONLINE' } },
  ];
  return {
    GetPluginInfo: () => ({ name: driverName, vendorVersion: version }),
    GetPluginCapabilities: () => ({ capabilities }),
    // Restarting the driver would mend neither Ceph nor the engine, so their state does not count here.
    Probe: () => ({ ready: { value: true } }),
  };
}
