// The configs of the upstream and the peers. Each has one worker, keeps connections alive and logs no requests.
export const REPLY = JSON.stringify({ items: 'x'.repeat(1012) });

export const LARGE_REPLY = 'x'.repeat(256 * 1024);
export const FILE = 'x'.repeat(20 * 1024);

function nginx(folder, http) {
  const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${folder}/${name};`,
  );
  return `daemon off; master_process off; pid ${folder}/pid; error_log stderr;
    events { worker_connections 4096; }
    http { access_log off; keepalive_requests 100000000; keepalive_timeout 600; ${scratch.join(' ')} ${http} }`;
}

/** `/guarded` answers 200 only if a token came, so a subject that forgets it fails the run. */
export const upstreamConfig = (folder, port) =>
  nginx(
    folder,
    `server {
      listen 127.0.0.1:${port}; default_type application/json;
      location /open { return 200 '${REPLY}'; }
      location /open/api/large { alias ${folder}/large; }
      location /guarded/large {
        if ($http_authorization !~ "^Bearer ey") { return 401; }
        alias ${folder}/large;
      }
      location /api {
        if ($http_x_forwarded_access_token !~ "^ey") { return 401; }
        return 200 '${REPLY}';
      }
      location /guarded {
        if ($http_authorization !~ "^(Bearer|DPoP) ey") { return 401; }
        return 200 '${REPLY}';
      }
    }`,
  );

export const caddyConfig = (port, upstreamPort, { certFile, keyFile }, files) => `{
  admin off
  auto_https off
  servers {
    protocols h1 h2
  }
}
https://localhost:${port} {
  bind 127.0.0.1
  tls ${certFile} ${keyFile}
  handle /api/* {
    rewrite * /open{uri}
    reverse_proxy 127.0.0.1:${upstreamPort} {
      transport http {
        keepalive_idle_conns_per_host 128
      }
    }
  }
  handle {
    root * ${files}
    file_server
  }
}
`;

/** With `redisUrl` it keeps sessions there, and else in its cookie. */
export const oauth2ProxyArguments = (
  port,
  upstreamPort,
  { issuer, clientId, clientSecret },
  { certFile, keyFile },
  redisUrl,
) =>
  Object.entries({
    ...{ provider: 'oidc', 'oidc-issuer-url': issuer, 'client-id': clientId, 'client-secret': clientSecret },
    ...{ 'redirect-url': `https://localhost:${port}/oauth2/callback`, 'code-challenge-method': 'S256' },
    ...{
      'https-address': `127.0.0.1:${port}`,
      'http-address': '-',
      'tls-cert-file': certFile,
      'tls-key-file': keyFile,
    },
    ...{
      upstream: `http://127.0.0.1:${upstreamPort}/`,
      'pass-access-token': true,
      'pass-user-headers': false,
      'pass-basic-auth': false,
    },
    ...{
      'cookie-secret': 'for-the-benchmark-only-32-bytes!',
      'email-domain': '*',
      'skip-provider-button': true,
      'request-logging': false,
    },
    ...(redisUrl && { 'session-store-type': 'redis', 'redis-connection-url': redisUrl }),
  }).map(([name, value]) => `--${name}=${value}`);

const APACHE_MODULES =
  'mpm_event ssl socache_shmcb http2 authn_core authz_core authz_user proxy proxy_http headers auth_openidc'.split(' ');

/** Sessions in shared memory, the module's default and its fastest store. */
export const apacheConfig = (folder, port, upstreamPort, { issuer, clientId, clientSecret }, { certFile, keyFile }) => `
ServerName localhost
Listen 127.0.0.1:${port}
PidFile ${folder}/pid
ErrorLog ${folder}/errors
User www-data
Group www-data
${APACHE_MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
Protocols h2 http/1.1
SSLEngine on
SSLCertificateFile ${certFile}
SSLCertificateKeyFile ${keyFile}
H2MinWorkers 64
StartServers 1
ServerLimit 1
ThreadLimit 128
ThreadsPerChild 128
MaxRequestWorkers 128
MaxSpareThreads 256
MaxKeepAliveRequests 0
KeepAliveTimeout 60
OIDCProviderMetadataURL ${issuer}/.well-known/openid-configuration
OIDCClientID ${clientId}
OIDCClientSecret ${clientSecret}
OIDCRedirectURI https://localhost:${port}/signin-oidc
OIDCScope "openid profile email"
OIDCCryptoPassphrase for-the-benchmark-only
OIDCPKCEMethod S256
OIDCSessionInactivityTimeout 3600
OIDCPassClaimsAs environment
<Location />
  AuthType openid-connect
  Require valid-user
</Location>
RequestHeader set Authorization "Bearer %{OIDC_access_token}e"
ProxyPass /api http://127.0.0.1:${upstreamPort}/guarded
`;
