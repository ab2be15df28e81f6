/** Header names, in lower case, and values in turn. */
export type HeaderList = string[];

/** For node:http2, which refuses many headers when they are repeated. */
export function foldHeaders(headers: HeaderList): Record<string, string | string[]> {
  const folded: Record<string, string | string[]> = Object.create(null);
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index] as string;
    const value = headers[index + 1] as string;
    const earlier = folded[name];
    // Joined, gRPC's binary metadata would no longer be base64.
    if (earlier === undefined) folded[name] = name === 'set-cookie' || name.endsWith('-bin') ? [value] : value;
    else if (Array.isArray(earlier)) earlier.push(value);
    else folded[name] = `${earlier}, ${value}`;
  }
  return folded;
}

/** The first value under this name. */
export function headerIn(headers: HeaderList, name: string): string | undefined {
  for (let index = 0; index < headers.length; index += 2) if (headers[index] === name) return headers[index + 1];
  return undefined;
}

/** Every value under this name, as one. */
export function headersIn(headers: HeaderList, name: string): string {
  let all = '';
  for (let index = 0; index < headers.length; index += 2) {
    if (headers[index] === name) all = all ? `${all}, ${headers[index + 1]}` : (headers[index + 1] as string);
  }
  return all;
}

export function withoutHeaders(headers: HeaderList, unwanted: (name: string) => boolean): HeaderList {
  return headers.filter((_, index) => !unwanted(headers[index - (index % 2)] as string));
}

/** `trimEnd` would also take the byte A0, with which many characters end in UTF-8. */
export function withoutTrailingBlanks(text: string): string {
  let end = text.length;
  while (text[end - 1] === ' ' || text[end - 1] === '\t') end--;
  return text.slice(0, end);
}
