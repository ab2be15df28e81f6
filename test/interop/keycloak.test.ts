// Keycloak is slow to start, so every suite that needs it is loaded here.
import { afterAll, beforeAll } from 'vitest';
import { launchChromium } from '../support/chromium.js';
import { KEYCLOAK_PROGRAMS, START_TIMEOUT, startKeycloak } from '../support/keycloak.js';
import { describeWith } from '../support/programs.js';
import { describeCheck } from './keycloak-check.js';
import { describeLogout } from './keycloak-logout.js';
import { shared } from './keycloak-shop.js';
import { describeSignIn } from './keycloak-sign-in.js';
import { describeSignals } from './keycloak-signals.js';
import { testWhatTakesTime } from './keycloak-slow.js';
import { describeTokens } from './keycloak-tokens.js';

describeWith(KEYCLOAK_PROGRAMS, 'Keycloak', () => {
  beforeAll(async () => {
    shared.keycloak = await startKeycloak();
    // A refresh token works once, so a second refresh shows that the rotated one was kept.
    shared.realm = await shared.keycloak.addRealm({ revokeRefreshToken: true, refreshTokenMaxReuse: 0 });
    shared.browser = await launchChromium();
  }, START_TIMEOUT);
  afterAll(() => shared.browser?.close());

  describeSignIn();
  describeLogout();
  describeTokens();
  describeCheck();
  describeSignals();
  testWhatTakesTime();
});
