import { describeWith } from '../support/programs.js';
import { keepsItsCacheCurrent } from '../support/redis-cache.js';

describeWith('redis-server', "Redis's cache", () => keepsItsCacheCurrent('redis-server'));
