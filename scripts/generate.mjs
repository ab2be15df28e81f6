// Writes what is derived from the config's schema. Run it after a build.
import { readFileSync, writeFileSync } from 'node:fs';
import { configSchema } from '../dist/config/schema/schema.js';
import { renderReference } from './config-reference.mjs';
import { toJsonSchema } from './config-schema.mjs';

const schema = toJsonSchema(configSchema);
writeFileSync('coatcheck.schema.json', `${JSON.stringify(schema, null, 2)}\n`);
writeFileSync('docs/configuration.md', renderReference(readFileSync('docs/configuration.md', 'utf8'), schema));
