import { gcp } from '../../src/config/providers/gcp.js';
import { startGcpServer } from '../servers/gcp.js';
import { FAULTS } from '../servers/http-server.js';
import { providerConformance } from './conformance.js';

providerConformance('gcp', gcp, startGcpServer, { faults: FAULTS });
