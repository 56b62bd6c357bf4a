import { aws } from '../../src/config/providers/aws.js';
import { startAwsServer } from '../servers/aws.js';
import { FAULTS } from '../servers/http-server.js';
import { providerConformance } from './conformance.js';

providerConformance('aws', aws, startAwsServer, { faults: FAULTS });
