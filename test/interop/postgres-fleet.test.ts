import { chooseFleets, POSTGRES_FLEETS } from '../support/fleet.js';

chooseFleets(POSTGRES_FLEETS);
await import('../sessions/fleet.test.js');
await import('../sessions/model.test.js');
await import('./glewlwyd-logout.test.js');
