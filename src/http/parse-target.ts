import { Refusal } from './refusal.js';

export interface Target {
  readonly path: string;
  /** With its "?", or empty. */
  readonly query: string;
}

export function parseTarget(target: string): Target {
  // RFC 9112 §3.2.2: the absolute form must be accepted. Its host is not ours to follow.
  const local = target.startsWith('/') ? target : target.replace(/^https?:\/\/[^/?#\\]*\/?/i, '/');
  if (!local.startsWith('/') || /[^\x21-\x7e\x80-\xff]|#/.test(local)) {
    throw new Refusal('bad_request', 'The request target must be a path, with no space, control character or "#".');
  }
  const mark = local.indexOf('?');
  return mark < 0 ? { path: local, query: '' } : { path: local.slice(0, mark), query: local.slice(mark) };
}

/** A path's segments as they are written. A final slash makes none. */
export function segmentsOf(path: string): string[] {
  const segments = path.slice(1).split('/');
  if (segments.at(-1) === '') segments.pop();
  return segments;
}
