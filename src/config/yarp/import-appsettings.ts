import { Document, visit } from 'yaml';
import { asPlainLines, asPlainText } from '../../telemetry/plain-text.js';
import { ConfigError, formatProblem } from '../config-error.js';
import { resolveSource } from '../load-config.js';
import { inFileOrder, readSource } from '../read/read-source.js';
import { convertAppsettings, isAppsettings } from './convert-appsettings.js';
import { layerSources } from './layer-sources.js';
import { SECRET_VARIABLE } from './read-gateway.js';

/** The Coatcheck YAML for a YARP auth gateway's settings files, each laid over the one before. It holds no secret, and it loads. */
export async function importAppsettings(files: readonly string[], onWarning: (line: string) => void): Promise<string> {
  const file = files.join(' + ');
  const original = layerSources(
    await Promise.all(files.map(async (name) => ({ ...(await readSource(name)), file: name }))),
  );
  if (!isAppsettings(original)) {
    const message = 'is not the appsettings.json of a YARP auth gateway: it has no ReverseProxy or OpenIdConnect';
    throw new ConfigError([{ file, path: [], message }]);
  }
  const source = convertAppsettings(original, process.env);
  const { main } = source.value.providers as { main: { clientSecret: string } };
  if (!/^\$\{(\w+|file:[^{}]+)\}$/.test(main.clientSecret)) main.clientSecret = SECRET_VARIABLE;
  await resolveSource(file, source, { withoutSecrets: true, onWarning });

  const notes = inFileOrder(file, source.warnings ?? []).map(({ path, message }) => formatProblem({ path, message }));
  const document = new Document(source.value);
  document.commentBefore = [
    ` Imported from a YARP auth gateway. The client secret comes from ${main.clientSecret}.`,
    ...(notes.length > 0 ? [' To review:', ...notes.map((note) => ` - ${note}`)] : []),
  ].join('\n');
  // The result may go to a terminal, and only in double quotes does an escape keep its meaning.
  visit(document, {
    Scalar(_key, node) {
      if (asPlainText(String(node.value)) !== String(node.value)) node.type = 'QUOTE_DOUBLE';
    },
  });
  return asPlainLines(document.toString({ lineWidth: 0 }));
}
