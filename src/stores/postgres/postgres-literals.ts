// Values are written into the statements. Only a message without parameters can hold several statements, and so make a
// whole transaction, with its settings, in one round trip that no pooler can split.
import pg from 'pg';

/** A key or tag as it is stored. Text in PostgreSQL can hold no NUL, and only what the database's encoding has. */
export const toName = encodeURI;
export const fromName = decodeURI;

export const text = (value: string): string => pg.escapeLiteral(value);

/** Takes only names and numbers, which need no escaping within an array. */
export const array = (items: readonly (string | number)[]): string => text(`{${JSON.stringify(items).slice(1, -1)}}`);

export const bytes = (value: Buffer): string => `decode('${value.toString('base64')}', 'base64')`;

export const time = (milliseconds: number): string => `(${BigInt(Math.ceil(milliseconds))})`;

/** In epoch milliseconds. */
export const SERVER_TIME = '(extract(epoch FROM clock_timestamp()) * 1000)::bigint';
