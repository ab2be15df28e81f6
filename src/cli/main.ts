#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command } from 'commander';
import { asPlainLines } from '../telemetry/plain-text.js';
import { exitWithError } from './exit-with-error.js';

const { version, description } = createRequire(import.meta.url)('../../package.json');

const program = new Command('coatcheck')
  .description(description)
  .version(version)
  .showHelpAfterError('Add --help to see the usage.')
  .configureOutput({ outputError: (text, write) => write(asPlainLines(text)) })
  .exitOverride();

/** A command's file is loaded only when it runs. Its `run` gets the arguments, then the options. */
function command(usage: string, summary: string, load: () => Promise<{ run(...args: never[]): unknown }>): Command {
  return program
    .command(usage)
    .description(summary)
    .action(async (...args) => void (await (await load()).run(...(args as never[]))));
}

command('serve', 'Run the gateway.', () => import('./serve.js'))
  .argument('[FILE]', 'the config, in YAML or JSON (default: $COATCHECK_CONFIG or coatcheck.yaml)')
  .addHelpText('after', '\nSIGHUP reloads the config and certificates. SIGTERM lets requests finish, then exits.');

command('dev', 'Run the gateway with a built-in provider, for development.', () => import('./dev.js'))
  .argument('[FILE]', 'a config whose routes to serve; its providers, store and listeners are replaced')
  .option('--app <DIR_OR_URL>', "the app's build folder or its dev server")
  .option('--api <PATH=URL>', 'an API, and the path to serve it under; may be repeated', (api, all: string[] = []) => [
    ...all,
    api,
  ])
  .option('--require-sign-in', 'put the whole of --app behind sign-in')
  .option('--port <N>', 'the port on localhost', '8080')
  .addHelpText('after', '\nWith no FILE, --app or --api it serves a demo. It listens on loopback only.');

command('init', 'Write a short config, and print the URLs to register at the provider.', () => import('./init.js'))
  .argument('[FILE]', 'the file to write; it is never overwritten (default: $COATCHECK_CONFIG or coatcheck.yaml)')
  .option(
    '--preset <NAME>',
    'generic, keycloak, entra, auth0, duende, openiddict, okta, google, cognito, zitadel or github',
  )
  .option('--public-url <URL>', 'the URL that browsers use')
  .option('--issuer <URL>', "the provider's issuer")
  .option('--client-id <ID>', 'the client id registered there')
  .option('--app <DIR_OR_URL>', "the app's build folder (from the config's folder) or its server")
  .option('--api <PATH=URL>', 'an API, and the path to serve it under')
  .addHelpText('after', '\nOn a terminal it asks for what no option gives. Elsewhere it writes examples to edit.');

command(
  'check',
  'Validate the config, then try the providers, the store and the upstreams.',
  () => import('./check.js'),
)
  .argument('[FILE]', 'the config (default: $COATCHECK_CONFIG or coatcheck.yaml)')
  .option('--offline', 'only read the config and the files that it names')
  .addHelpText('after', '\nExit status: 0 with at most warnings, 1 if something failed, 2 for a bad config.');

command('explain', 'Print the route, access rules, token and upstream URLs of a request.', () => import('./explain.js'))
  .argument('<METHOD>', 'such as GET')
  .argument('<PATH>', 'a path with its query, or a whole URL')
  .option('--config <FILE>', 'the config (default: $COATCHECK_CONFIG or coatcheck.yaml)')
  .option('--host <HOST>', 'the host that is asked for (default: that of publicUrl)')
  .addHelpText('after', '\nIt needs no secret and no network.');

command(
  'import <FILE...>',
  "Print the config for a YARP auth gateway's appsettings.json, with any further files laid over it.",
  () => import('./import.js'),
);

command('sessions', 'List or end sessions.', () => import('./sessions.js'))
  .argument('<list|revoke>', 'revoke needs --sub, --sid or --id')
  .option('--sub <SUB>', 'the sessions of this user')
  .option('--sid <SID>', 'those of this session at the provider')
  .option('--id <ID>', 'the one with this id, as `list` shows it')
  .option('--provider <NAME>', 'only those at this provider')
  .option('--site <NAME>', 'only those of this site; the main one is `default`')
  .option('--config <FILE>', "the gateway's config (default: $COATCHECK_CONFIG or coatcheck.yaml)")
  .option('--json', 'print JSON')
  .addHelpText('after', '\nIt opens the session store itself, whether or not the gateway is running.');

command('keygen', 'Print a new session key.', () => import('./keygen.js'));

await program.parseAsync().catch(exitWithError);
