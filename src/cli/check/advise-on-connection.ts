/** Takes the words of a failed connection, and the config keys of its address and of its CA file. */
export function adviseOnConnection(reason: string, keys: { address: string; ca: string }): string | undefined {
  const cures: readonly (readonly [RegExp, string])[] = [
    [/the proxy answered|ECONNREFUSED.*proxy is in use/, "Check the proxy's URL and its rules."],
    [/certificate (has expired|is not yet valid)/, "Renew the server's certificate, or set this machine's clock."],
    [/does not match certificate/, `The certificate is for another name. Use that name in ${keys.address}.`],
    [
      /alert (certificate required|bad certificate|unknown ca)/,
      'The server wants a client certificate that it trusts.',
    ],
    [
      /self.signed certificate|unable to (verify|get)/,
      `The certificate is not trusted. Set ${keys.ca} to a PEM file with the authority that issued it.`,
    ],
    [/wrong version number|packet length too long/, `That port does not speak TLS. Check ${keys.address}.`],
    [/ENOTFOUND|EAI_AGAIN/, `The host name is unknown here. Check ${keys.address}.`],
    [
      /ECONNREFUSED/,
      `Nothing listens there. Start the server, or check ${keys.address}; in a container, localhost is the container itself.`,
    ],
    [/within \d+ ms|ETIMEDOUT|UNREACH/, `Check ${keys.address}, and any firewall in between.`],
  ];
  return cures.find(([pattern]) => pattern.test(reason))?.[1];
}
