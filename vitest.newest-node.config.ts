import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

// The suites that lean on Node's HTTP, sockets and child processes, which change between its versions.
export default defineConfig({
  test: {
    ...base.test,
    include: [
      'test/{proxy,gateway}/**/*.test.ts',
      'test/apis/{grpc*,service}.test.ts',
      'test/front-ends/{embedding,folder}.test.ts',
      'test/operations/{forward-auth,reload,telemetry}.test.ts',
      'test/sessions/{embedded-store,fleet}.test.ts',
    ],
    env: { ...base.test?.env, FUZZ_RUNS: process.env.FUZZ_RUNS ?? '2000' },
  },
});
