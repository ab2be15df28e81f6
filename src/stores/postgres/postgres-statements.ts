// Keys and tags arrive here as stored names. Expiry goes by this machine's clock, as in every store.
import type { StoredRecord } from '../store.js';
import { array, bytes, SERVER_TIME, text, time } from './postgres-literals.js';
import type { Tables } from './postgres-tables.js';

export interface Question {
  readonly name: string;
  /** Of the copy that we hold, or empty. It changes with the value and with the expiry. */
  readonly fingerprint: string;
}

export interface Extension {
  readonly name: string;
  readonly expiresAt: number;
}

const now = (): string => time(Date.now());
const isLive = (name: string): string => `key = ${text(name)} AND expires_at > ${now()}`;
const namesOf = (items: readonly { name: string }[]): string => `${array(items.map(({ name }) => name))}::text[]`;

export const statementsFor = ({ records, tags }: Tables) => ({
  /** A row for each record that is gone or differs from its fingerprint. The LIMIT keeps the planner to the index. */
  read: (questions: readonly Question[]): string => `
    SELECT place - 1 AS place, found.*
    FROM unnest(${namesOf(questions)}, ${array(questions.map(({ fingerprint }) => fingerprint))}::text[])
      WITH ORDINALITY AS asked (name, known, place)
    LEFT JOIN LATERAL (
      SELECT value, expires_at, digest || expires_at AS fingerprint FROM ${records} WHERE key = name LIMIT 1
    ) found ON true
    WHERE fingerprint IS DISTINCT FROM known`,

  missing: (names: readonly string[]): string => `
    SELECT place - 1 AS place FROM unnest(${array(names)}::text[]) WITH ORDINALITY AS asked (name, place)
    WHERE coalesce((SELECT expires_at FROM ${records} WHERE key = name), 0) <= ${now()} ORDER BY place`,

  list: (tag: string, after: string, limit: number): string => `
    SELECT key FROM ${tags} WHERE tag = ${text(tag)} AND key > ${text(after)} ORDER BY key LIMIT ${BigInt(limit)}`,

  create: (name: string, { value, expiresAt }: StoredRecord, tagNames: readonly string[]): string => `
    DELETE FROM ${records} WHERE key = ${text(name)} AND expires_at <= ${now()};
    WITH made AS (
      INSERT INTO ${records} (key, expires_at, value) VALUES (${text(name)}, ${time(expiresAt)}, ${bytes(value)})
      ON CONFLICT DO NOTHING RETURNING key
    ), tagged AS (
      INSERT INTO ${tags} (tag, key) SELECT DISTINCT unnest(${array(tagNames)}::text[]), key FROM made
    )
    SELECT key FROM made`,

  replace: (name: string, expected: Buffer, value: Buffer): string => `
    UPDATE ${records} SET value = ${bytes(value)} WHERE ${isLive(name)} AND value = ${bytes(expected)} RETURNING key`,

  /** Locks in one order, against deadlock, and locks rows that will not change too, to wait for a removal in doubt. */
  extend: (extensions: readonly Extension[]): string => `
    SELECT FROM ${records} WHERE key = ANY (${namesOf(extensions)}) ORDER BY key FOR NO KEY UPDATE;
    UPDATE ${records} SET expires_at = later FROM (
      SELECT name, max(wanted) AS later
      FROM unnest(${namesOf(extensions)}, ${array(extensions.map(({ expiresAt }) => Math.ceil(expiresAt)))}::bigint[])
        AS asked (name, wanted)
      GROUP BY name
    ) latest WHERE key = name AND expires_at > ${now()} AND expires_at < later`,

  remove: (name: string, expected?: Buffer): string => `
    DELETE FROM ${records} WHERE ${isLive(name)}${expected ? ` AND value = ${bytes(expected)}` : ''} RETURNING value`,

  /** Both clocks must agree, so that one machine that is ahead cannot sweep everybody's sessions. */
  sweep: (limit: number): string => `
    DELETE FROM ${records} WHERE key = ANY (ARRAY(
      SELECT key FROM ${records} WHERE expires_at <= (SELECT least(${now()}, ${SERVER_TIME}))
      ORDER BY expires_at LIMIT ${limit} FOR UPDATE SKIP LOCKED
    )) RETURNING 1`,
});
