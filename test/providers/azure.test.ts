import { azure } from '../../src/config/providers/azure.js';
import { startAzureServer } from '../servers/azure.js';
import { FAULTS } from '../servers/http-server.js';
import { providerConformance } from './conformance.js';

providerConformance('azure', azure, startAzureServer, { bindsContext: false, faults: FAULTS });
