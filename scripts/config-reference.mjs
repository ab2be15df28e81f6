// Turns the JSON Schema of the config into the tables of docs/configuration.md.

export const MARKER = '<!-- The rest is generated from the schema by `npm run generate`. -->';

// Kinds that the head of the page explains.
const KINDS = [
  [/^a duration/, 'duration'],
  [/^a size/, 'size'],
  [/^an http/, 'URL'],
  [/^a file path/, 'file'],
  [/^a name of/, 'name'],
  [/^PORT/, '`PORT` or `HOST:PORT`'],
  [/^a path that/, 'a path such as /api'],
];

const code = (text) => `\`${text}\``;
const shorten = (title) => KINDS.find(([pattern]) => pattern.test(title))?.[1] ?? title;
const anchor = (path) => path.toLowerCase().replace(/[^\w-]/g, '');

/** Says what a key takes, and adds each block of keys that it meets to `blocks`. */
function describeValue(schema, path, blocks) {
  const { title, anyOf, items, properties, additionalProperties } = schema;
  if (title?.startsWith('list of ')) return `words: ${shorten(title.slice('list of '.length))}`;
  if (title) return shorten(title);
  if (schema.enum) return schema.enum.map(code).join(', ');
  if (anyOf?.[0].items) return `one or a list: ${describeValue(anyOf[1], path, blocks)}`;
  if (anyOf)
    return anyOf
      .map((option) => describeValue(option, path, blocks))
      .filter(Boolean)
      .join(' or ');
  if (items) return `list of ${describeValue(items, `${path}[]`, blocks)}`;
  // A site's blocks are those of the top level, and are described there.
  if (/^sites\.NAME\.(providers|policies|routes|pages)/.test(path) && properties) {
    const shared = path.slice('sites.NAME.'.length);
    return `[${shared}](#${anchor(shared)})`;
  }
  if (properties) {
    blocks.push([path, schema]);
    return `[${path}](#${anchor(path)})`;
  }
  if (!additionalProperties) return '';
  return `names, each with ${describeValue(additionalProperties, `${path}.NAME`, blocks) || 'any value'}`;
}

function renderBlock(path, schema) {
  const blocks = [];
  const rows = Object.entries(schema.properties).map(([key, child]) => {
    const fallback = child.default === undefined || typeof child.default === 'object' ? '' : code(child.default);
    const value = describeValue(child, path ? `${path}.${key}` : key, blocks);
    return [code(key), value, schema.required?.includes(key) ? 'required' : fallback, child.description ?? ''];
  });
  const { additionalProperties: others } = schema;
  if (others) rows.push(['any other', describeValue(others, path, blocks), '', others.description ?? '']);
  const table = [['Key', 'Value', 'Default', 'Meaning'], ['---', '---', '---', '---'], ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n');
  const heading = `${path.includes('.') && !path.endsWith('.NAME') ? '###' : '##'} ${path || 'Top level'}`;
  return [heading, table, ...blocks.map((block) => renderBlock(...block))].join('\n\n');
}

/** The page, with its hand-written head kept and its tables made anew. */
export const renderReference = (page, jsonSchema) =>
  `${page.split(MARKER)[0]}${MARKER}\n\n${renderBlock('', jsonSchema)}\n`;
