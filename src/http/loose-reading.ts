// How the most forgiving server would read a path. The route matcher refuses a path whose two readings disagree.
import { Refusal } from './refusal.js';

const DECODING_ROUNDS = 4;
/** Each costs microseconds to judge, and a request has room for 16,000. */
const MOST_SEGMENTS = 256;
const MARKS = /\p{M}+/gu;
const OVERLONG = /(?:%c[01]|%e0%[89][0-9a-f]|%f0%8[0-9a-f]%[0-9a-f]{2})%[0-9a-f]{2}/gi;

/** A path that every server reads the same way. Nearly all are, and they need no `looseReading`. */
export const PLAIN_PATH = new RegExp(`^(?:/[a-z0-9_~-]+(?:\\.[a-z0-9_~-]+)*){0,${MOST_SEGMENTS}}/?$`);

export const ambiguous = (cause: string): Refusal =>
  new Refusal('bad_request', `The path ${cause}, which servers read in different ways.`);

/** Old decoders take an overlong UTF-8 sequence for the character that its low bits spell, whatever the high bits are. */
function decodeOverlong(sequence: string): string {
  const [first = 0, ...rest] = Buffer.from(sequence.replaceAll('%', ''), 'hex');
  const code = rest.reduce((sum, byte) => sum * 64 + (byte & 0x3f), first & 1);
  // Names in GBK hold such pairs by chance. A zero would end the text there, as a "?" does.
  return code ? String.fromCharCode(code) : '?';
}

function decodeFully(segment: string): string {
  // One character may be half raw bytes and half percent-encoded.
  let text = segment.replace(/[\x80-\xff]+/g, (bytes) =>
    Buffer.from(bytes, 'latin1').toString('hex').replace(/../g, '%$&'),
  );
  for (let round = 0; round <= DECODING_ROUNDS; round++) {
    const decoded = text
      .replace(OVERLONG, decodeOverlong)
      .replace(/%u([0-9a-f]{4})/gi, (_, code: string) => String.fromCharCode(Number.parseInt(code, 16)))
      .replace(/(?:%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString())
      // Before as well as after: normalising sorts a run of marks, in quadratic time.
      .replace(MARKS, '')
      .normalize('NFKD')
      .replace(MARKS, '');
    if (decoded === text) return text;
    text = decoded;
  }
  throw ambiguous('is percent-encoded many times over');
}

function trimEndDots(segment: string): string {
  let end = segment.length;
  while (end > 0 && (segment[end - 1] === '.' || segment[end - 1] === ' ')) end--;
  return segment.slice(0, end);
}

export interface LooseSegment {
  readonly text: string;
  /** Servers disagree on where it ends: it is empty, or was written with an encoded slash or what may end a path. */
  readonly isUnsteady: boolean;
}

/**
 * The segments as the most forgiving server would read them: decoded again and again, with "\" for "/", and without
 * letter case, accents, parameters or trailing dots. Throws if they could climb out of their folder.
 */
export function looseReading(segments: readonly string[]): LooseSegment[] {
  const reading: LooseSegment[] = [];
  for (const [index, raw] of segments.entries()) {
    if (raw.includes('\\')) throw ambiguous('holds a backslash');
    const decoded = decodeFully(raw);
    if (decoded.includes('\0')) throw ambiguous('holds a zero byte');
    const parts = decoded.split(/[/\\]/);
    if (reading.length + parts.length > MOST_SEGMENTS)
      throw new Refusal('bad_request', `The path has over ${MOST_SEGMENTS} segments.`);
    if (parts.length > 1 && decoded.includes(';')) throw ambiguous('mixes ";" with an encoded slash');
    const mayEndPath = index < segments.length - 1 && /[;?#]/.test(decoded);
    for (const part of parts) {
      const folded = part
        .toUpperCase()
        .toLowerCase()
        .replace(/[;?#].*|[\p{Cc}\p{Cf}]/gsu, '')
        .trim();
      const text = trimEndDots(folded);
      if (folded && !text) throw ambiguous('holds a dot segment');
      reading.push({ text, isUnsteady: !text || parts.length > 1 || mayEndPath });
    }
  }
  return reading;
}
