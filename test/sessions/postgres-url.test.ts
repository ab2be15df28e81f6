import { describe, expect, it } from 'vitest';
import { sessionConfig } from '../support/store-contract.js';

const URL = 'postgres://gateway:leak@db.internal/shop';

describe('a PostgreSQL URL', () => {
  it('is read into its parts', () => {
    expect(sessionConfig({ store: 'postgresql://a%40b:p%2Fw@[::1]:6432?prefix=shop_' }).postgres).toEqual({
      host: '::1',
      port: 6432,
      user: 'a@b',
      password: 'p/w',
      database: 'a@b',
      tls: 'disable',
      prefix: 'shop_',
    });
  });

  it.each([
    ['', 'verify-full'],
    ['?sslmode=require', 'verify-full'],
    ['?sslmode=disable', 'disable'],
  ])('off loopback, with "%s", gives %s', (query, tls) => {
    expect(sessionConfig({ store: URL + query }).postgres.tls).toBe(tls);
  });

  it.each([
    [{ store: URL, keys: undefined }, 'is required with PostgreSQL'],
    [{ store: `${URL}?sslmode=prefer` }, 'TLS is always verified'],
    [{ store: `${URL}?sslmode=no-verify` }, 'TLS is always verified'],
    [{ store: `${URL}?sslmode=verify-ca` }, 'is required with sslmode=verify-ca'],
    [{ store: `${URL}?sslmode=disable`, ca: import.meta.filename }, 'has no effect'],
    [{ store: `${URL}?password=leak` }, 'only the options'],
    [{ store: `${URL}?prefix=a;b` }, 'needs a prefix'],
    [{ store: 'postgres://gateway:12/leak@db/shop' }, 'percent-encode'],
    [{ store: 'postgres://gateway:a@b/leak@db/shop' }, 'percent-encode'],
    [{ store: 'postgres://gateway:leak%@db/shop' }, 'percent-encode'],
    [{ store: 'postgres://gateway:leak@one,two/shop' }, 'one host'],
  ])('is refused, without its password, in %j', (session, problem) => {
    expect(() => sessionConfig(session)).toThrow(problem);
    expect(() => sessionConfig(session)).not.toThrow('leak');
  });
});
