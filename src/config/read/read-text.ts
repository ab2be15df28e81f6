import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { LIMITS } from '../limits.js';

/** Why a file gave no text. The message reads on from the file's name. */
export class UnreadableFile extends Error {
  constructor(
    message: string,
    readonly line?: number,
  ) {
    super(message);
  }
}

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'does not exist',
  ENOTDIR: 'does not exist',
  EACCES: 'may not be read by this user',
};

async function readBytes(path: string): Promise<Buffer> {
  // A pipe or a device may never end, so it is not even opened.
  const found = await stat(path);
  if (!found.isFile())
    throw new UnreadableFile(`is a ${found.isDirectory() ? 'folder' : 'device or pipe'}, not a file`);
  const bytes = await buffer(createReadStream(path, { end: LIMITS.fileBytes }));
  if (bytes.length > LIMITS.fileBytes) throw new UnreadableFile('is larger than 1 MB; is it the right file?');
  return bytes;
}

/** By the byte-order mark, or else by the zero byte that an ASCII first character has in UTF-16. */
function detectEncoding([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}

/** The text of a small file, without byte-order marks and with `\n` for every line end. */
export async function readText(path: string): Promise<string> {
  const bytes = await readBytes(path).catch((error: NodeJS.ErrnoException) => {
    if (error instanceof UnreadableFile) throw error;
    throw new UnreadableFile(CAUSES[error.code ?? ''] ?? `cannot be read (${error.code})`);
  });
  const text = new TextDecoder(detectEncoding(bytes))
    .decode(bytes)
    .replace(/^\uFEFF+/, '')
    .replace(/\r\n?/g, '\n');
  const undecoded = text.search(/[\0\uFFFD]/);
  if (undecoded < 0) return text;
  const line = text.slice(0, undecoded).split('\n').length;
  throw new UnreadableFile('holds bytes that are not UTF-8 or UTF-16 text; save it as UTF-8', line);
}
