import { Refusal } from '../http/refusal.js';
import type { DeviceBinding } from '../sessions/device-binding.js';
import type { Handler, Site } from '../sites/site.js';

function bindingOf({ deviceBinding }: Pick<Site, 'deviceBinding'>): DeviceBinding {
  if (deviceBinding) return deviceBinding;
  throw new Refusal('not_found', 'Device binding is off. It needs session.deviceBinding and https.');
}

export const registerDevice: Handler = (exchange, site) => bindingOf(site).register(exchange);

export const renewDeviceCookie: Handler = (exchange, site) => bindingOf(site).renew(exchange);
