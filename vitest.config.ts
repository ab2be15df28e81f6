import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/interop/**'],
    // Tests spend much of their time waiting on sockets and timers, so there is one worker more than cores.
    maxWorkers: Math.min(availableParallelism() + 1, 8),
    // Loading and warming up the gateway and the provider for each file would take longer than most files do.
    isolate: false,
    setupFiles: ['test/support/each-file.ts'],
    // The tests trust only their own authorities, and a machine's list costs each Node that they start a tenth of a second.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: 30_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 10_000 } },
  },
});
