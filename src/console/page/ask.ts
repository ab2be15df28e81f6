// The token stays in this tab. As a cookie, the browser would send it for other sites too.
const KEY = 'coatcheck-admin-token';

export const hasToken = (): boolean => sessionStorage.getItem(KEY) !== null;
export const keepToken = (token: string): void => sessionStorage.setItem(KEY, token);
export const forgetToken = (): void => sessionStorage.removeItem(KEY);

export class NotAdmitted extends Error {}

/** Empty parameters are left out. */
export async function ask<Reply>(
  path: string,
  parameters: Record<string, string | undefined> = {},
  method = 'GET',
): Promise<Reply> {
  const token = sessionStorage.getItem(KEY) ?? '';
  const wrongToken = new NotAdmitted(
    'That is not the admin token. Under coatcheck dev, open the link that it printed.',
  );
  if (!/^[\x21-\x7e]+$/.test(token)) throw wrongToken;
  const query = new URLSearchParams(
    Object.entries(parameters).flatMap(([name, value]) => (value ? [[name, value]] : [])),
  );
  const headers = { authorization: `Bearer ${token}` };
  const reply = await fetch(`${path}?${query}`, { method, headers, signal: AbortSignal.timeout(15_000) }).catch(() => {
    throw new Error('The gateway does not answer. What you see may be out of date.');
  });
  if (reply.ok) return reply.json();
  if (reply.status === 401) throw wrongToken;
  const { detail = `The gateway answered ${reply.status}.` } = await reply.json().catch(() => ({}));
  throw reply.status === 403 ? new NotAdmitted(detail) : new Error(detail);
}
